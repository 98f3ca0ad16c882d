"""Recover images from very few photons, with no training data."""

__version__ = "0.1.0"
