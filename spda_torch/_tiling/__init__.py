"""From an array of any size to batches: tiles, gaps, blending, memory, devices and Dask."""
