"""A detector's gain and offset, as users give them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .conversion import as_array, check_dtype, check_number, is_dask, nan_where_masked, result_dtype

NumberOrMap = float | ArrayLike | None

CALIBRATE = "pass the detector's gain and offset"
"""The remedy for data in unknown units."""


@dataclass(frozen=True, eq=False)
class Units:
    """``value = gain * photons + offset``.

    Each is a float, a map in a NumPy or Dask array, or None if it is to be found from the data.
    `Images` checks a map's shape and values.
    """

    gain: Any = 1.0
    offset: Any = 0.0

    def __post_init__(self) -> None:
        for name in ("gain", "offset"):
            object.__setattr__(self, name, _number_or_map(getattr(self, name), name))

    @property
    def numbers(self) -> dict[str, float]:
        """The gain and the offset by name, where each is a single number."""
        return {name: value for name, value in vars(self).items() if isinstance(value, float)}

    @property
    def maps(self) -> dict[str, Any]:
        """The gain and the offset by name, where each is a map."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, float | None)}

    @property
    def unknown(self) -> tuple[str, ...]:
        """The names of those that are None. Until they are found, they are read as 1 and 0."""
        return tuple(name for name, value in vars(self).items() if value is None)

    def copy(self) -> "Units":
        """Return these units with maps of their own, in memory, that torch can store."""
        maps = {}
        for name, given in self.maps.items():
            array = nan_where_masked(as_array(given, name))
            maps[name] = np.array(array, result_dtype(array.dtype), order="C")
        return replace(self, **maps)


def _number_or_map(value: Any, name: str) -> Any:
    if value is None:
        return None
    if is_dask(value):
        check_dtype(value.dtype, name)
        return value
    if isinstance(value, list | tuple) or len(getattr(value, "shape", ())):
        return as_array(value, name)
    return check_number(value, name, positive=name == "gain")


PHOTONS = Units()
"""The units of raw counts."""
