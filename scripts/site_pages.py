"""MkDocs hooks that lay the site out as the repository is, so that the same links work in both."""

import re
from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
LINK = re.compile(r"\]\((?!\w+:)([^)#]+)")
REFERENCE_PATH = "docs/reference.md"
REFERENCE = """# API reference

This page is made from the docstrings.

::: spda_torch
::: spda_torch.plots
::: spda_torch.baselines
"""
STYLE_PATH = "css/tables.css"
STYLE = ".rst-content table.docutils td { white-space: normal; }"  # the theme keeps each cell on one line


def pages():
    """Return the README, the pages in the order of its table, and then any that the table leaves out."""
    readme = ROOT / "README.md"
    rows = [line for line in readme.read_text(encoding="utf-8").splitlines() if line.startswith("|")]
    listed = [ROOT / target for target in LINK.findall("\n".join(rows)) if target.endswith(".md")]
    return list(dict.fromkeys([readme, *listed, *sorted((ROOT / "docs").rglob("*.md"))]))


def in_site(path):
    return path.relative_to(ROOT).as_posix()


def on_config(config):
    config.nav = [{"Home": "README.md"}, *map(in_site, pages()[1:]), REFERENCE_PATH]
    config.extra_css.append(STYLE_PATH)


def on_files(files, config):
    """Replace the contents of docs/ by the pages, and the pictures and notebooks to which they link."""
    linked = {
        (page.parent / target).resolve()
        for page in pages()
        for target in LINK.findall(page.read_text(encoding="utf-8"))
    }
    # A link that leads nowhere is left for MkDocs to report.
    ours = [path for path in sorted({*pages(), *linked}) if path.is_file()]
    return Files(
        [
            *(file for file in files if file.src_dir != config.docs_dir),
            *(File(in_site(path), str(ROOT), config.site_dir, config.use_directory_urls) for path in ours),
            File.generated(config, REFERENCE_PATH, content=REFERENCE),
            File.generated(config, STYLE_PATH, content=STYLE),
        ]
    )
