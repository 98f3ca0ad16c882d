"""What `denoise_labelled` needs to know of each kind of labelled array."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._detector.conversion import dask_array, is_dask
from ..._labels.grids import Grid


def masked(values: Any, missing: Any) -> Any:
    """Return NumPy or Dask `values`, masked where `missing` is not zero, unless that is None."""
    if missing is None:
        return values
    arrays = dask_array() if is_dask(values) else np
    return arrays.ma.masked_array(values, arrays.broadcast_to(missing != 0, values.shape))


class Container(ABC):
    """A user's labelled array, which is never changed. Axes are numbered as in its bare array."""

    def __init__(self, data: Any) -> None:
        self.data = data

    @abstractmethod
    def values(self) -> Any:
        """Return the bare NumPy or Dask array, masked where the container says that pixels are missing."""

    @abstractmethod
    def grid(self) -> Grid:
        """Return the name and coordinates of each axis."""

    @abstractmethod
    def image_axes(self, taken: set[int]) -> Sequence[int] | None:
        """Return the two axes that the library itself marks as the image, or None to go by their kinds.

        `taken` holds the axes that the caller has named as something else.
        """

    @abstractmethod
    def places(self, value: Any, name: str) -> list[int] | None:
        """Check the map `name`, and return the axis for each of its own if the library has a rule for it."""

    @abstractmethod
    def relabel(self, estimate: Any, exposure: Any, deblurred: bool) -> Any:
        """Return a new container of `estimate`, less what was true only of the counts.

        `exposure` is as the user gave it. If it has a unit, the result is per that unit.
        """
