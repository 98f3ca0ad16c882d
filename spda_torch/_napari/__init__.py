"""The napari plugin. napari finds its parts through `napari.yaml`, and imports each when it is first used."""
