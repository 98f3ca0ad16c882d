"""Finding that values come in steps of more or less than one, as bit-shifted or averaged counts do."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .conversion import Flags, Plane

_ENOUGH_SAMPLES = 100
_TOLERANCE = 0.01  # of a step


class Levels(NamedTuple):
    """The distinct values of some images, and how many lit pixels differ from their neighbours."""

    values: NDArray[np.float64]  # sorted
    samples: int  # those pixels, each of which is an independent test of a step

    @classmethod
    def of(cls, image: Plane, observed: Flags) -> "Levels":
        values = np.unique(image[observed])
        # A pixel that repeats its neighbour says nothing new, so a flat or drawn image has few samples.
        independent = observed & (image > values.min(initial=np.inf))
        independent[1:] &= image[1:] != image[:-1]
        independent[:, 1:] &= image[:, 1:] != image[:, :-1]
        return cls(values, int(independent.sum()))

    def joined(self, other: "Levels") -> "Levels":
        """Pool the evidence, until there is enough to tell."""
        if self.samples >= _ENOUGH_SAMPLES:
            return self
        return Levels(np.union1d(self.values, other.values), self.samples + other.samples)

    def step(self, dtype: np.dtype[Any], false_alarms: float) -> float | None:
        """Return the step between the values, if counts would fall so with a chance under `false_alarms`."""
        if len(self.values) < 2 or (step := _common_step(self.values - self.values[0])) is None:
            return None
        if dtype.kind == "f" and step <= 2 * np.finfo(dtype).eps * np.abs(self.values).max():
            return None  # the dtype's own rounding
        # No Poisson count is a multiple of the step more often than this. One sample only sets the step.
        chance = max(1 / step, 0.45 / math.sqrt(step)) if step >= 2 else 0.5
        return step if chance ** max(self.samples - 1, 0) < false_alarms else None


def _common_step(heights: NDArray[np.float64]) -> float | None:
    if heights[-1] < 2**53 and np.array_equal(heights, heights.round()):
        return float(np.gcd.reduce(heights.astype(np.int64)))
    gaps = np.diff(heights)
    step = heights[-1] / (gaps / gaps.min()).round().sum()  # more exact than the smallest gap itself
    multiples = heights / step
    return float(step) if np.abs(multiples - multiples.round()).max() < _TOLERANCE else None
