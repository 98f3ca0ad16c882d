"""Users' arrays, seen as images [..., height, width] and read a tile at a time."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .conversion import Flags, Plane, as_array, nan_where_masked, result_dtype
from .tiles import Tile
from .units import PHOTONS, Units

_LEAST_EXPOSURE = 1e-4  # of the highest: a stray count on less would imply a rate that swamps its neighbours


class Layout:
    """Where the image axes of an array are. Its methods serve NumPy and Dask arrays alike.

    The arranged array has the channel axis first, and the joint axis just before the image's two.
    """

    def __init__(
        self, shape: tuple[int, ...], channel_axis: int | None, joint_axis: int | None = None
    ) -> None:
        if len(shape) < 2:
            raise ValueError(
                f"counts is {len(shape)}-D, but an image has two axes: pass [..., height, width]"
            )
        if 0 in shape:
            raise ValueError(f"counts is empty, with shape {shape}: pass at least one pixel")
        channel, joint = _find(channel_axis, "channel_axis", shape), _find(joint_axis, "joint_axis", shape)
        if joint and joint == channel:
            raise ValueError(
                f"channel_axis and joint_axis are both axis {joint[0]}: pass only joint_axis to denoise the "
                "channels together, or only channel_axis to denoise each alone"
            )
        others = [axis for axis in range(len(shape)) if axis not in channel + joint]
        if len(others) < 2:
            raise ValueError(f"shape {shape} has no two image axes besides channel_axis and joint_axis")
        if not channel and len(others) > 2 and shape[others[-1]] <= 4 < shape[others[-2]]:
            raise ValueError(
                f"shape {shape} looks like channels last: pass channel_axis={others[-1] - len(shape)}, or "
                f"channel_axis={others[0]} if the images really are {shape[others[-1]]} pixels wide"
            )
        self.given, self.joint, self._channel = shape, bool(joint), channel
        self._order = [*channel, *others[:-2], *joint, *others[-2:]]
        self.shape = tuple(shape[axis] for axis in self._order)

    def arrange(self, array: Any, name: str = "counts") -> Any:
        """View `array` as [..., height, width], broadcast to the shape of the counts."""
        if self.joint and array.ndim == 1 and array.size > 1:
            raise ValueError(
                f"{name} has one axis, which could be the joint one or a side of the image: give it all "
                f"{len(self.shape)} axes of counts, with a length of 1 where it does not vary"
            )
        try:
            return np.broadcast_to(self.move(array), self.shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}: it must be {self.shape[-2:]}, or match counts {self.given}"
            ) from None

    def move(self, array: Any) -> Any:
        """Put the axes in the arranged order.

        An array of two axes is an image. Any other with fewer than the counts lacks the channel axis, and
        then the first of the rest.
        """
        if (lacking := len(self.shape) - array.ndim) < 0:
            raise ValueError("more axes than the counts")
        if array.ndim <= 2:
            return array[(None,) * lacking]
        absent = sorted(range(len(self.shape)), key=lambda axis: axis not in self._channel)[:lacking]
        key = tuple(None if axis in absent else slice(None) for axis in range(len(self.shape)))
        return array[key].transpose(self._order)

    def put_back(self, array: Any) -> Any:
        """Undo `move`."""
        return array.transpose(np.argsort(self._order).tolist())

    def region(self, tile: Tile) -> tuple[int | slice, ...]:
        """Return the index of `tile` in the array as it was given."""
        return tuple(tile.key[place] for place in np.argsort(self._order))


def check_axis(axis: Any, name: str) -> int | None:
    if axis is not None and (isinstance(axis, bool) or not isinstance(axis, Integral)):
        raise TypeError(f"{name} must be an integer or None, not {axis!r}")
    return None if axis is None else int(axis)


def _find(axis: Any, name: str, shape: tuple[int, ...]) -> list[int]:
    """Return the place of `axis` as a list of one, or of none if it is None."""
    if (axis := check_axis(axis, name)) is None:
        return []
    if len(shape) == 2 or not -len(shape) <= axis < len(shape):
        raise ValueError(f"shape {shape} has no {name} {axis} besides two image axes")
    return [axis % len(shape)]


class Reading(NamedTuple):
    """One tile [height, width], in the detector's units."""

    values: Plane  # zero where a pixel is missing
    exposure: Plane  # the same
    gain: Plane | float = 1.0
    offset: Plane | float = 0.0
    stored_dtype: np.dtype[Any] = np.dtype(np.float64)


class Images:
    """Counts, with all that says which pixels were observed, for how long and in what units.

    They are never written to. `stored_dtype` is the dtype of the counts, if they were cast on the way here.
    """

    def __init__(
        self,
        counts: Any,
        channel_axis: int | None = None,
        mask: Any = None,
        exposure: Any = None,
        units: Units = PHOTONS,
        stored_dtype: np.dtype[Any] | None = None,
        joint_axis: int | None = None,
    ) -> None:
        counts = as_array(counts, "counts")
        self.layout = Layout(counts.shape, channel_axis, joint_axis)
        self.stored_dtype = counts.dtype if stored_dtype is None else stored_dtype
        self.shape, self.dtype = self.layout.shape, result_dtype(self.stored_dtype)
        self._masks: list[NDArray[Any]] = []
        self._counts = self._take(counts, "counts")
        self._exposure = self._take(1 if exposure is None else exposure, "exposure")
        self._numbers = units.numbers
        self._maps = {name: self._take(array, name) for name, array in units.maps.items()}
        if mask is not None:
            self._masks.append(self._take(mask, "mask"))

    def _take(self, value: Any, name: str) -> NDArray[Any]:
        array = as_array(value, name)
        if name in ("gain", "offset") and np.ma.isMaskedArray(array):  # what lies under its mask is no unit
            array = nan_where_masked(array)
        data = self.layout.arrange(np.asarray(array), name)
        if np.ma.getmask(array) is not np.ma.nomask:
            self._masks.append(self.layout.arrange(np.ma.getmask(array), name))
        return data

    def read(self, tile: Tile) -> Reading:
        """Return a checked copy of `tile`, which is of one plane."""

        def copy(array: NDArray[Any]) -> Plane:
            return np.array(array[tile.key], np.float64, order="C")

        values, exposure = copy(self._counts), copy(self._exposure)
        maps = {name: copy(array) for name, array in self._maps.items()}
        missing = exposure == 0
        for plane in (values, exposure, *maps.values()):
            missing |= np.isnan(plane)
        for mask in self._masks:
            missing |= mask[tile.key] != 0
        exposure[missing] = 0
        if exposure.min() < 0 or exposure.max() == np.inf:
            raise ValueError("exposure holds negative or infinite values: set those pixels to 0")
        missing |= exposure < _LEAST_EXPOSURE * exposure.max()
        values[missing] = exposure[missing] = 0
        if np.isinf(values).any():
            raise ValueError("counts holds infinite values: set them to NaN or mask them, to be filled in")
        for name, plane in maps.items():
            complete_map(plane, name, missing)
        return Reading(values, exposure, stored_dtype=self.stored_dtype, **self._numbers, **maps)


def complete_map(plane: Plane, name: str, missing: Flags) -> None:
    """Check a map of gain or offset, and give the typical value to missing pixels that have none."""
    usable = np.isfinite(plane) & (plane > 0 if name == "gain" else True)
    if not (usable | missing).all():
        raise ValueError(
            f"{name} must be finite{' and positive' * (name == 'gain')}, but its map holds "
            f"{plane[~usable & ~missing][0]:g}: mask those pixels, or set them to NaN, to be filled in"
        )
    if not usable.all():
        plane[~usable] = np.median(plane[usable]) if usable.any() else getattr(PHOTONS, name)
