"""A user's point spread function, checked and put in the form that the algorithm takes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._detector.conversion import Plane, as_array, nan_where_masked
from .._detector.warning import warn
from .tiles import Span

_MOST_VALUES = 2**26  # enough for a kernel of 129x129 in each of 4,000 planes
_DEEPEST_NOISE = 0.1  # of the peak: a value further below zero is a lobe, or a badly subtracted background
_HARMLESS_NOISE = 0.01  # of the light
_MARGIN_LIGHT = 0.995  # the share of the light that a tile's margin holds, if there is room
_LEAST_MARGIN_LIGHT = 0.9  # and the share that it must hold
_ROUNDING = 1e-6  # of a sum in float32


@dataclass(frozen=True, eq=False)
class Psf:
    """Kernels [1 or planes, rows, columns] with odd sides, centred, non-negative and each of sum 1."""

    kernels: NDArray[np.float32]

    @classmethod
    def of(cls, psf: Any, joint: bool) -> "Psf | None":
        """Check users' `psf`. One that is a single pixel blurs nothing, and gives None as None does."""
        if psf is None:
            return None
        kernels = np.stack([_normalised(*each) for each in _named_kernels(psf, joint)], dtype=np.float32)
        # The centre of an even side is at `side // 2`, so the padding goes at its end.
        kernels = _trimmed(np.pad(kernels, [(0, 0), *((0, 1 - side % 2) for side in kernels.shape[1:])]))
        return None if kernels[0].size == 1 else cls(kernels)

    def check_planes(self, shape: tuple[int, ...]) -> None:
        """Refuse cubes [..., planes, height, width] that have another number of planes."""
        if len(self.kernels) > 1 and len(self.kernels) != shape[-3]:
            raise ValueError(
                f"psf holds {len(self.kernels)} kernels, but the joint axis has {shape[-3]} planes: "
                "pass one kernel, or [planes, rows, columns] with one for each"
            )

    def take(self, planes: Span | None) -> "Psf":
        """Return the PSF of some `planes`."""
        if planes is None or len(self.kernels) == 1:
            return self
        return Psf(self.kernels[planes.start : planes.stop])

    def blur(self, scene: Plane, plane: int) -> Plane:
        """Return the `scene` [height, width] of `plane` as the detector sees it, mirrored at its borders."""
        kernel = self.kernels[plane % len(self.kernels)].astype(np.float64)
        padded = np.pad(scene, [(side // 2, side // 2) for side in kernel.shape], "symmetric")
        from scipy.signal import fftconvolve  # slow to import, and needed only with a PSF

        return fftconvolve(padded, kernel, "valid")

    def margin(self, tile_side: int, most: int) -> int:
        """Return the pixels over which light spreads, up to the `most` that tiles of `tile_side` allow."""
        rows, columns = self.kernels.shape[1:]
        if max(rows, columns) > tile_side + 1:
            raise ValueError(
                f"psf is too large for a tile: it is {rows}x{columns} pixels, and a tile is {tile_side} a "
                "side: crop it about its centre"
            )
        rings = np.maximum.outer(*(np.abs(np.arange(side) - side // 2) for side in (rows, columns))).ravel()
        within = np.min([np.bincount(rings, kernel.ravel()).cumsum() for kernel in self.kernels], 0)
        margin = min(most, int(np.argmax(within >= _MARGIN_LIGHT)))
        if within[margin] < _LEAST_MARGIN_LIGHT:
            raise ValueError(
                f"psf is too large for a tile: {1 - within[margin]:.0%} of its light lies more than {most} "
                f"pixels from the centre of its array, and at most {1 - _LEAST_MARGIN_LIGHT:.0%} may: "
                "centre it and subtract its background, or bin both it and the image"
            )
        return margin


def _named_kernels(psf: Any, joint: bool) -> list[tuple[Plane, str]]:
    """Return each kernel [rows, columns] with what to call it in an error."""
    if (size := math.prod(getattr(psf, "shape", ()))) > _MOST_VALUES:
        raise ValueError(f"psf is too large, with {size:,} values: crop it about its centre")
    array = nan_where_masked(as_array(psf, "psf")).astype(np.float64)
    if not array.size:
        raise ValueError(f"psf is empty, with shape {array.shape}: pass an image of a point")
    if array.ndim < 2 or math.prod(array.shape[: -3 if joint else -2]) > 1:
        raise ValueError(
            f"psf has shape {array.shape}: pass one kernel [rows, columns] or, with joint_axis, "
            "one for each plane as [planes, rows, columns]"
        )
    kernels = array.reshape(-1, *array.shape[-2:])
    if len(kernels) == 1:
        return [(kernels[0], "psf")]
    return [(kernel, f"the psf of plane {plane}") for plane, kernel in enumerate(kernels)]


def _normalised(kernel: Plane, name: str) -> Plane:
    if not np.isfinite(kernel).all():
        raise ValueError(f"{name} is not finite: replace its NaN, infinite or masked values")
    if not kernel.any():
        raise ValueError(f"{name} is empty, as all its values are zero: pass an image of a point")
    scaled = kernel / np.abs(kernel).max()  # or the sum might overflow
    light, below = scaled.sum(), -scaled[scaled < 0].sum()
    if scaled.min() < -_DEEPEST_NOISE * scaled.max() or below > light:
        raise ValueError(
            f"{name} is negative beyond what noise explains (down to {kernel.min():g}, beside a peak of "
            f"{kernel.max():g}): pass the intensity of a point, or crop it and subtract less background"
        )
    if below > _HARMLESS_NOISE * light:
        warn(
            f"psf has negative values that add up to more than {_HARMLESS_NOISE:.0%} of its light; they are "
            "taken as noise and removed, with its faintest wings: crop it, or use a less noisy one"
        )
    if below:
        return _without_noise(scaled / light)
    # One that is normalised already, as a stored one is, keeps its last digits.
    return kernel if kernel.max() <= 1 and abs(kernel.sum() - 1) < _ROUNDING else scaled / light


def _without_noise(kernel: Plane) -> Plane:
    """Return the nearest non-negative kernel with the same sum of 1.

    It is `kernel` less a constant, clipped. Clipping alone would leave the noise's positive half as a halo.
    """
    falling = np.sort(kernel, axis=None)[::-1]
    floor = ((falling.cumsum() - 1) / np.arange(1, falling.size + 1)).max()
    return np.maximum(kernel - max(floor, 0), 0)


def _trimmed(kernels: NDArray[np.float32]) -> NDArray[np.float32]:
    """Cut off borders of zeros, equally on opposite sides."""
    lit = kernels.any(0)
    sides = []
    for places, side in zip(np.nonzero(lit), lit.shape, strict=True):
        reach = np.abs(places - side // 2).max()
        sides.append(slice(side // 2 - reach, side // 2 + reach + 1))
    rows, columns = sides
    return kernels[:, rows, columns].copy()
