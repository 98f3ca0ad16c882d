"""Open formats that need only a file or two: FITS, MAT, MRC, NPY, OME-Zarr and PNG."""
