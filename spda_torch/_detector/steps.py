"""Finding that values come in steps of more or less than one, as bit-shifted or averaged counts do."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .reading import Reading

_ENOUGH_SAMPLES = 100
_TOLERANCE = 0.01  # of a step


def common_step(readings: Sequence[Reading], false_alarms: float = 1e-4) -> float | None:
    """Return the step between the values, if counts would fall so with a chance under `false_alarms`."""
    levels, samples = np.empty(0), 0
    for values, exposure, *_ in readings:  # each frame of a sparse stack may hold too few photons to tell
        levels = np.union1d(levels, values[exposure > 0])
        # A pixel that repeats its neighbour says nothing new, so a flat or drawn image has few samples.
        independent = (exposure > 0) & (values > levels.min(initial=np.inf)) & unrepeated(values)
        if (samples := samples + int(independent.sum())) >= _ENOUGH_SAMPLES:
            break
    if len(levels) < 2 or (step := _common_step(levels - levels[0])) is None:
        return None
    dtype = readings[0].stored_dtype
    if dtype.kind == "f" and step <= 2 * np.finfo(dtype).eps * np.abs(levels).max():
        return None  # the dtype's own rounding
    # No Poisson count is a multiple of the step more often than this. One sample only sets the step.
    chance = max(1 / step, 0.45 / math.sqrt(step)) if step >= 2 else 0.5
    return step if chance ** max(samples - 1, 0) < false_alarms else None


def unrepeated(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the pixels that differ both from the one above and from the one to the left."""
    return (np.diff(values, axis=0, prepend=np.nan) != 0) & (np.diff(values, axis=1, prepend=np.nan) != 0)


def _common_step(heights: NDArray[np.float64]) -> float | None:
    if heights[-1] < 2**53 and np.array_equal(heights, heights.round()):
        return float(np.gcd.reduce(heights.astype(np.int64)))
    gaps = np.diff(heights)
    step = heights[-1] / (gaps / gaps.min()).round().sum()  # more exact than the smallest gap itself
    multiples = heights / step
    return float(step) if np.abs(multiples - multiples.round()).max() < _TOLERANCE else None
