"""Batched tensor routines. This layer knows nothing of presets, units or files."""
