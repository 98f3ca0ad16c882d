"""Arrays that carry coordinates, units and metadata. No module here imports the library that it serves."""
