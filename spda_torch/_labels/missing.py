"""The attributes by which netCDF, xarray, HDF5 and Zarr mark values as missing, or as scaled."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

_FILLS = ("_FillValue", "missing_value", "nodata")
LIMITS = ("valid_range", "valid_min", "valid_max")
MARKS = (*_FILLS, *LIMITS)
"""They are false of a result, in which every pixel has a value."""

_SCALING = {"scaling_factor": 1, "scale_factor": 1, "add_offset": 0}  # with the values that do nothing
_LEAST_SENTINEL = 999


def marked_missing(values: Any, attributes: Mapping[str, Any], fills: Sequence[float] = ()) -> Any:
    """Return True where `attributes` or `fills` mark NumPy or Dask `values`, or None if they mark nothing."""
    marks = {key: _numbers(attributes.get(key, ()), values.dtype) for key in MARKS}
    found = [values == fill for fill in {*fills, *(fill for key in _FILLS for fill in marks[key])}]
    found += [values < low for low in (*marks["valid_min"], *marks["valid_range"][:-1])]
    found += [values > high for high in (*marks["valid_max"], *marks["valid_range"][1:])]
    return union(*found)


def union(*masks: Any) -> Any:
    """Return True where any of the `masks` is, passing over those that are None, or None if all are."""
    given = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, given) if given else None


def sentinel(fill: Any, dtype: np.dtype[Any]) -> list[float]:
    """Return the value of an array's unwritten parts, unless it may be a real one, as 0 and 1 usually are."""
    largest = np.iinfo(dtype).max if dtype.kind in "iu" else np.inf
    return [value for value in _numbers(fill, dtype) if not 0 <= value < min(largest, _LEAST_SENTINEL)]


def unapplied_scaling(attributes: Mapping[str, Any]) -> tuple[str, ...]:
    """Name what would turn the stored values, which are usually the counts, into physical ones."""
    scaled = [key for key, neutral in _SCALING.items() if np.any(attributes.get(key, neutral) != neutral)]
    return tuple(f"the attribute {key}, which was not applied" for key in scaled)


def _numbers(attribute: Any, dtype: np.dtype[Any]) -> list[float]:
    """In the precision of the values, as 1e20 is another number in float32. NaN needs no mark."""
    try:
        numbers = np.ravel(attribute).astype(dtype if dtype.kind == "f" else float)
    except (TypeError, ValueError):
        return []
    return list(numbers[~np.isnan(numbers)])
