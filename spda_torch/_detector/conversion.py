"""Turning what users pass into NumPy arrays and numbers, or saying why it cannot be done."""

import math
import sys
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._extras import require
from .._limits import check_size

Plane = NDArray[np.float64]
Flags = NDArray[np.bool_]


def is_dask(value: object) -> bool:
    return is_instance(value, "dask.array", "Array")


def dask_array() -> Any:
    """Return the module `dask.array`."""
    return require("dask.array", "dask", "denoising a Dask array")


def is_instance(value: object, module: str, name: str) -> bool:
    """Test for a class without importing its module: until that is loaded, there are no instances."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def as_array(value: Any, name: str) -> NDArray[Any]:
    """Return `value` as a NumPy array, masked if it was, and without a copy wherever NumPy can."""
    check_size(getattr(value, "shape", ()))
    if is_dask(value):  # NumPy's own conversion would drop the masks of these three
        value = value.compute()
    if is_instance(value, "astropy.utils.masked", "Masked"):
        value = np.ma.masked_array(np.asarray(value.unmasked), value.mask)
    elif is_instance(value, "torch.masked", "MaskedTensor"):  # whose True is for a valid value
        value = np.ma.masked_array(as_array(value.get_data(), name), ~as_array(value.get_mask(), "mask"))
    elif is_instance(value, "torch", "Tensor"):
        if value.is_meta:
            raise ValueError(f"{name} is on the meta device, so it holds no values: pass a real tensor")
        if value.is_floating_point() and value.element_size() < 4:  # NumPy has no bfloat16 or float8
            value = value.detach().float()
        value = value.numpy(force=True)
    elif isinstance(value, list | tuple) and any(getattr(item, "ndim", 0) for item in value):
        value = [as_array(item, name) for item in value]
    try:
        nested = isinstance(value, list | tuple) and any(np.ma.isMaskedArray(item) for item in value)
        array = np.ma.stack(value) if nested else np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not one array ({error}): pass images of each size apart") from error
    check_size(array.shape)
    check_dtype(array.dtype, name)
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


def nan_where_masked(array: NDArray[Any]) -> NDArray[Any]:
    """Return a plain copy of `array` in floating point, with NaN for its masked values."""
    return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)


def check_dtype(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex ({dtype}): pass real values, such as the detected intensity")
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of numbers, not of {dtype}: load or convert it first")
    if name == "mask" and dtype.kind == "f":
        raise TypeError("mask must be boolean, True where a pixel is missing: pass weights as exposure")
    if name in ("gain", "offset") and dtype.kind == "b":
        raise TypeError(f"{name} must hold numbers, not booleans: pass missing pixels as mask")


def result_dtype(dtype: np.dtype[Any]) -> type[np.floating[Any]]:
    return np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32


def check_number(value: Any, name: str, positive: bool) -> float:
    """Return a Python, NumPy or torch scalar as a finite float."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    number = float(value)
    if not math.isfinite(number) or (positive and number <= 0):
        raise ValueError(f"{name} must be finite{' and positive' * positive}, not {value}")
    return number
