site_name: spda_torch
site_description: Recover images from very few photons, with nothing to train.
use_directory_urls: false # so that the site can be read straight from its folder

# It adds the README and the API reference, and takes the order of the pages from the README's table.
hooks: [scripts/site_pages.py]
watch: [README.md, spda_torch]

theme:
  name: readthedocs
  highlightjs: false # which would be fetched from another server
  navigation_depth: 3

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_overloads: false
            merge_init_into_class: true

validation:
  links:
    anchors: warn
    unrecognized_links: warn
