"""The systems that the SPDA paper compares, by name."""

from ._anscombe import anscombe, inverse_anscombe
from ._run import NAMES, run, with_anscombe

__all__ = ["NAMES", "anscombe", "inverse_anscombe", "run", "with_anscombe"]
