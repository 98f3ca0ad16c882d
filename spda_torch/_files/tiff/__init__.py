"""TIFF, in its ImageJ, OME and vendors' flavours."""
