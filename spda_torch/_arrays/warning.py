"""Pickles of `DataWarning` from releases before 0.3 name this module."""

from .._detector.warning import DataWarning

__all__ = ["DataWarning"]
