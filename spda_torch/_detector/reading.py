"""A plane as the detector gave it."""

from typing import Any, NamedTuple

import numpy as np

from .conversion import Plane


class Reading(NamedTuple):
    """One tile [height, width], in the detector's units."""

    values: Plane  # zero where a pixel is missing
    exposure: Plane  # the same
    gain: Plane | float = 1.0
    offset: Plane | float = 0.0
    stored_dtype: np.dtype[Any] = np.dtype(np.float64)
