"""Which axes of a user's array are the image, the channels and the joint axis."""

from numbers import Integral
from typing import Any

import numpy as np

from .tiles import Tile

_MOST_COLOURS = 4  # as in RGBA: a last axis so short is hardly the width of an image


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
        if not channel and len(others) > 2 and shape[others[-1]] <= _MOST_COLOURS < shape[others[-2]]:
            raise ValueError(
                f"shape {shape} looks like channels last: pass channel_axis={others[-1] - len(shape)}, or "
                f"channel_axis={others[0]} if the images really are {shape[others[-1]]} pixels wide"
            )
        self.given, self.joint, self._channel = shape, bool(joint), channel
        self.channel = channel[0] if channel else None
        self._order = [*channel, *others[:-2], *joint, *others[-2:]]
        self.shape = tuple(shape[axis] for axis in self._order)

    def place(self, axis: int | None) -> int | None:
        """Return where an axis of the given array is in the arranged one."""
        return None if axis is None else self._order.index(axis)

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
