"""Users' arrays, seen as images [..., height, width] and read a tile at a time."""

import sys
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._limits import check_size
from .tiles import Tile

Plane = NDArray[np.float64]

_LEAST_EXPOSURE = 1e-4  # of the highest: a stray count on less would imply a rate that swamps its neighbours


def is_instance(value: object, module: str, name: str) -> bool:
    """Test for a class without importing its module: until that is loaded, there are no instances."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def as_array(value: Any, name: str) -> NDArray[Any]:
    """Return `value` as a NumPy array, masked if it was, and without a copy wherever NumPy can."""
    check_size(getattr(value, "shape", ()))
    if is_instance(value, "torch", "Tensor"):
        if value.is_meta:
            raise ValueError(f"{name} is on the meta device, so it holds no values: pass a real tensor")
        if value.is_floating_point() and value.element_size() < 4:  # NumPy has no bfloat16 or float8
            value = value.detach().float()
        value = value.numpy(force=True)
    try:
        nested = isinstance(value, list | tuple) and any(np.ma.isMaskedArray(item) for item in value)
        array = np.ma.stack(value) if nested else np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not one array ({error}): pass images of each size apart") from error
    check_size(array.shape)
    check_dtype(array.dtype, name)
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


def check_dtype(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex ({dtype}): pass real values, such as the detected intensity")
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of numbers, not of {dtype}: load or convert it first")
    if name == "mask" and dtype.kind == "f":
        raise TypeError("mask must be boolean, True where a pixel is missing: pass weights as exposure")


def result_dtype(dtype: np.dtype[Any]) -> type[np.floating[Any]]:
    return np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32


class Layout:
    """Where the image axes of an array are. Its methods serve NumPy and Dask arrays alike."""

    def __init__(self, shape: tuple[int, ...], channel_axis: int | None) -> None:
        if len(shape) < 2:
            raise ValueError(
                f"counts is {len(shape)}-D, but an image has two axes: pass [..., height, width]"
            )
        if 0 in shape:
            raise ValueError(f"counts is empty, with shape {shape}: pass at least one pixel")
        if channel_axis is None:
            if len(shape) > 2 and shape[-1] <= 4 < shape[-2]:
                raise ValueError(
                    f"shape {shape} looks like channels last: pass channel_axis=-1, or channel_axis=0 "
                    f"if the images really are {shape[-1]} pixels wide"
                )
        elif isinstance(channel_axis, bool) or not isinstance(channel_axis, Integral):
            raise TypeError(f"channel_axis must be an integer or None, not {channel_axis!r}")
        elif len(shape) == 2 or not -len(shape) <= channel_axis < len(shape):
            raise ValueError(f"shape {shape} has no channel_axis {channel_axis} besides two image axes")
        self.given = shape
        self._channel = int(channel_axis or 0) % len(shape)
        self.shape = (shape[self._channel], *shape[: self._channel], *shape[self._channel + 1 :])

    def arrange(self, array: Any, name: str = "counts") -> Any:
        """View `array` as [..., height, width], broadcast to the shape of the counts."""
        try:
            return np.broadcast_to(self.move(array), self.shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}: it must be {self.shape[-2:]}, or match counts {self.given}"
            ) from None

    def move(self, array: Any) -> Any:
        """Bring the channel axis to the front. An array with fewer axes than the counts has none."""
        lacking = len(self.shape) - array.ndim
        return array[(None,) * lacking] if lacking else np.moveaxis(array, self._channel, 0)

    def put_back(self, array: Any) -> Any:
        """Undo `move`."""
        return np.moveaxis(array, 0, self._channel)

    def region(self, tile: Tile) -> tuple[int | slice, ...]:
        """Return the index of `tile` in the array as it was given."""
        key = list(tile.key)
        key.insert(self._channel, key.pop(0))
        return tuple(key)


class Images:
    """Counts, with all that says which pixels were observed and for how long. Never written to."""

    def __init__(
        self, counts: Any, channel_axis: int | None = None, mask: Any = None, exposure: Any = None
    ) -> None:
        counts = as_array(counts, "counts")
        self.layout = Layout(counts.shape, channel_axis)
        self.shape, self.dtype = self.layout.shape, result_dtype(counts.dtype)
        self._masks: list[NDArray[Any]] = []
        self._counts = self._take(counts, "counts")
        self._exposure = self._take(as_array(1 if exposure is None else exposure, "exposure"), "exposure")
        if mask is not None:
            self._masks.append(self._take(as_array(mask, "mask"), "mask"))

    def _take(self, array: NDArray[Any], name: str) -> NDArray[Any]:
        data = self.layout.arrange(np.asarray(array), name)
        if np.ma.getmask(array) is not np.ma.nomask:
            self._masks.append(self.layout.arrange(np.ma.getmask(array), name))
        return data

    def read(self, tile: Tile) -> tuple[Plane, Plane]:
        """Return new copies of the values and the exposure of `tile`, both zero where a pixel is missing."""
        values, exposure = (
            np.array(array[tile.key], np.float64, order="C") for array in (self._counts, self._exposure)
        )
        missing = np.isnan(values) | np.isnan(exposure) | (exposure == 0)
        for mask in self._masks:
            missing |= mask[tile.key] != 0
        exposure[missing] = 0
        if exposure.min() < 0 or exposure.max() == np.inf:
            raise ValueError("exposure holds negative or infinite values: set those pixels to 0")
        missing |= exposure < _LEAST_EXPOSURE * exposure.max()
        values[missing] = exposure[missing] = 0
        if np.isinf(values).any():
            raise ValueError("counts holds infinite values: set them to NaN or mask them, to be filled in")
        return values, exposure
