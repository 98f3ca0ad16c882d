"""Users' arrays: validation, units, axes, tiles and the entry points."""
