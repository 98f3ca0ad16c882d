"""A user's point spread function, checked and put in the form that the algorithm takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .._detector.beads import mended
from .._detector.conversion import Plane, as_array, nan_where_masked
from .._detector.warning import warn
from .._numerics.optics import Optics
from .tiles import Tile

_MOST_VALUES = 2**26  # enough for a kernel of 129x129 in each of 4,000 planes
_MARGIN_LIGHT = 0.995  # the share of the light that a tile's margin holds, if there is room
_LEAST_MARGIN_LIGHT = 0.9  # and the share that it must hold
_OUT_OF_FOCUS = 0.5  # of the peak in focus
_SHAPES = {
    "psf": "pass one kernel [rows, columns], or a stack with one for each channel of channel_axis or each "
    "plane of joint_axis; a 3-D PSF goes to volume_psf",
    "volume_psf": "pass [slices, rows, columns] or, with channel_axis, [channels, slices, rows, columns]",
}


@dataclass(frozen=True, eq=False)
class Psf:
    """Kernels [1 or channels, 1 or planes, rows, columns] with odd sides, centred, non-negative, of sum 1.

    For a `volume`, the planes of each channel are the slices of one such kernel.
    """

    kernels: NDArray[np.float32]
    volume: bool = False
    channel: int | None = None  # the place of the channels among the leading axes of the arranged counts

    @classmethod
    def of(cls, psf: Any, joint: bool, volume_psf: Any = None, channel: int | None = None) -> "Psf | None":
        """Check users' `psf` or `volume_psf`. A single pixel blurs nothing, and gives None as None does."""
        if (volume := volume_psf is not None) and psf is not None:
            raise ValueError(
                "psf and volume_psf are both given: pass only volume_psf, which holds both blurs"
            )
        if volume and not joint:
            raise ValueError("volume_psf needs joint_axis: name the axis of the slices")
        if psf is None and not volume:
            return None
        name = "volume_psf" if volume else "psf"
        kernels = _read(volume_psf if volume else psf, name, joint, channel is not None)
        faults = dict[str, None]()
        for place in np.ndindex(kernels.shape[: 1 if volume else 2]):
            owners = zip(("channel", "plane"), place, kernels.shape, strict=False)
            which = "".join(f" of {kind} {index}" for kind, index, count in owners if count > 1)
            kernels[place], found = mended(kernels[place], f"the {name}{which}" if which else name)
            faults |= dict.fromkeys(found)
        for fault in faults:
            warn(f"{name} {fault}")
        trimmed = _trimmed(kernels.astype(np.float32), 3 if volume else 2)
        return None if math.prod(trimmed.shape[1 if volume else 2 :]) == 1 else cls(trimmed, volume, channel)

    @property
    def name(self) -> str:
        return "volume_psf" if self.volume else "psf"

    def fitted_to(self, shape: tuple[int, ...], joint: bool) -> "Psf":
        """Check the numbers of channels and planes against arranged counts of `shape`."""
        leading, kernels = shape[: -3 if joint else -2], self.kernels
        channels = leading[self.channel] if leading and self.channel is not None else 1
        if not self.volume and kernels.shape[1] not in (1, shape[-3] if joint else 1):
            if kernels.shape[:2] != (1, channels):
                raise ValueError(
                    f"psf holds {kernels.shape[1]} kernels, but the joint axis has {shape[-3]} planes: "
                    + _SHAPES["psf"]
                )
            kernels = kernels.swapaxes(0, 1)
        if len(kernels) not in (1, channels):
            raise ValueError(
                f"{self.name} is for {len(kernels)} channels, but the counts have {channels}: "
                + _SHAPES[self.name]
            )
        return replace(self, kernels=kernels)

    def take(self, tiles: Sequence[Tile]) -> "Psf":
        """Return the PSF of a batch, as one channel: of some `tiles` of images, or of one of a cube."""
        kernels, planes = self.kernels, tiles[0].planes
        if len(kernels) > 1 and self.channel is not None:
            kernels = np.concatenate([kernels[tile.image[self.channel]] for tile in tiles])[None]
        if planes is not None and not self.volume and kernels.shape[1] > 1:
            kernels = kernels[:, planes.start : planes.stop]
        return replace(self, kernels=kernels)

    def blur(self, scenes: Plane) -> Plane:
        """Return one channel's `scenes` [planes, height, width] as the detector sees them."""
        kernels, planes = (torch.from_numpy(np.array(x, np.float64)) for x in (self.kernels[0], scenes))
        if self.volume:
            return Optics(kernels, planes.shape).blur(planes).numpy()
        pairs = zip(kernels.expand(len(planes), -1, -1), planes, strict=True)
        return np.stack([Optics(kernel, plane.shape).blur(plane).numpy() for kernel, plane in pairs])

    @property
    def depth(self) -> int:
        """The slices over which light spreads."""
        return int(np.argmax(_within(self.kernels.sum((2, 3))) >= _MARGIN_LIGHT)) if self.volume else 0

    def margin(self, tile_side: int, most: int) -> int:
        """Return the pixels over which light spreads, up to the `most` that tiles of `tile_side` allow."""
        rows, columns = self.kernels.shape[2:]
        if max(rows, columns) > tile_side + 1:
            raise ValueError(
                f"{self.name} is too large for a tile: it is {rows}x{columns} pixels, and a tile is "
                f"{tile_side} a side: crop it about its centre"
            )
        within = _within(self.kernels.sum(1) if self.volume else self.kernels.reshape(-1, rows, columns))
        margin = min(most, int(np.argmax(within >= _MARGIN_LIGHT)))
        if within[margin] < _LEAST_MARGIN_LIGHT:
            raise ValueError(
                f"{self.name} is too large for a tile: {1 - within[margin]:.0%} of its light lies more than "
                f"{most} pixels from the centre of its array, and at most {1 - _LEAST_MARGIN_LIGHT:.0%} may: "
                "crop it and subtract its background, or bin both it and the image"
            )
        return margin


def _read(psf: Any, name: str, joint: bool, channels: bool) -> Plane:
    """Return a copy of the argument `name` as [channels, planes, rows, columns]."""
    if (size := math.prod(getattr(psf, "shape", ()))) > _MOST_VALUES:
        raise ValueError(f"{name} is too large, with {size:,} values: crop it about its centre")
    array = nan_where_masked(as_array(psf, name)).astype(np.float64)
    if not array.size:
        raise ValueError(f"{name} is empty, with shape {array.shape}: pass an image of a point")
    if (
        array.ndim < (2 if name == "psf" else 3)
        or sum(length > 1 for length in array.shape[:-2]) > joint + channels
        or math.prod(array.shape[: -3 - channels]) > 1
    ):
        raise ValueError(f"{name} has shape {array.shape}: {_SHAPES[name]}")
    kernels = array.reshape(-1, array.shape[-3] if joint and array.ndim > 2 else 1, *array.shape[-2:])
    peaks = kernels.max((2, 3)) if joint else kernels.max((2, 3)).T
    several = peaks.shape[1] >= (5 if channels else 3)  # a few colours may be of any brightness
    if name == "psf" and several and (peaks[:, [0, -1]].max(1) < _OUT_OF_FOCUS * peaks.max(1)).all():
        warn(
            "psf comes to a focus along its first axis, as a 3-D PSF does, but is used as one kernel for "
            "each plane: to undo blur between slices, pass it as volume_psf (--volume-psf)"
        )
    return kernels


def _within(kernels: NDArray[np.float32]) -> Plane:
    """Return the least share of its light that any of `kernels` has within each distance of its centre."""
    shape = kernels.shape[1:]
    rings = np.abs(np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2).max(1)
    return np.min([np.bincount(rings, kernel.ravel()).cumsum() for kernel in kernels], 0)


def _trimmed(kernels: NDArray[np.float32], axes: int) -> NDArray[np.float32]:
    """Give the last `axes` odd sides, and cut off borders of zeros equally on opposite sides."""
    # The centre of an even side is at `side // 2`, so the padding goes at its end.
    kernels = np.pad(kernels, [(0, 0)] * (4 - axes) + [(0, 1 - side % 2) for side in kernels.shape[-axes:]])
    lit, sides = kernels.any(tuple(range(4 - axes))), []
    for places, side in zip(np.nonzero(lit), lit.shape, strict=True):
        reach = np.abs(places - side // 2).max()
        sides.append(slice(side // 2 - reach, side // 2 + reach + 1))
    key: tuple[Any, ...] = (..., *sides)
    return kernels[key].copy()
