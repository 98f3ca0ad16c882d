"""Undoing a known point spread function (PSF)."""
