"""HDF5 and NeXus."""
