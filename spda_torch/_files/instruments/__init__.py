"""Vendors' own formats, each through an optional library."""
