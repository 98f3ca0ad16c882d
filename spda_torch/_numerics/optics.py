"""Blurring by a PSF, the transpose of that, and measures of a PSF's size."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .resampling import mirror

_SINGLE_RANGE = 1e3  # highest / median pixel, up to which float32 leaves the median four digits


class Optics:
    """Convolves images or volumes of one `shape` with a `psf` [(slices,) rows, columns], which may be larger.

    The scene is taken to continue beyond the borders as its mirror image, so a flat one stays flat.
    Rounding errors are relative to the brightest pixel, so transforms are by default in double precision.
    """

    def __init__(self, psf: Tensor, shape: tuple[int, ...], dtype: torch.dtype = torch.float64) -> None:
        self.psf, self.axes, self.shape, self._dtype = (
            psf,
            tuple(range(-psf.ndim, 0)),
            shape[-psf.ndim :],
            dtype,
        )
        self._reach = [side // 2 for side in psf.shape]
        self._padded = [length + side - 1 for length, side in zip(self.shape, psf.shape, strict=True)]
        self._size = [2 * next_fast_len(-(-side // 2), real=True) for side in self._padded]
        self._transfer = torch.fft.rfftn(psf.to(dtype), self._size)
        self._transpose = torch.fft.rfftn(psf.to(dtype).flip(self.axes), self._size)

    def blur(self, scenes: Tensor) -> Tensor:
        """Return what the instrument sees of `scenes` [..., *shape]."""
        blurred = self._convolve(mirror(scenes, self._reach, self._padded), self._transfer)
        for axis, reach, length in zip(self.axes, self._reach, self.shape, strict=True):
            blurred = blurred.narrow(axis, 2 * reach, length)
        return blurred.to(scenes.dtype)

    def gather(self, images: Tensor) -> Tensor:
        """Return for each pixel of the scene the sum of `images` [..., *shape] under its blur."""
        sums = self._convolve(images, self._transpose)
        for axis, reach, length in zip(self.axes, self._reach, self.shape, strict=True):
            sums = _fold(sums, axis, reach, length)
        return sums.to(images.dtype)

    def _convolve(self, images: Tensor, transfer: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(images.to(self._dtype), self._size)
        return torch.fft.irfftn(spectrum.mul_(transfer), self._size)


def suitable_optics(psf: Tensor, images: Tensor) -> Iterator[tuple[Tensor, Optics]]:
    """Yield the groups [some] of `images` [images, ...] that can share optics, given `psf` [images, ...].

    Those are in single precision, which is twice as fast, unless an image's range is too wide for it.
    """
    pixels = images.flatten(1)
    narrow = (pixels.amax(1, keepdim=True) <= _SINGLE_RANGE * pixels).sum(1) > pixels.shape[1] // 2
    for group, kernel in distinct_kernels(psf):
        for flags, dtype in ((narrow, torch.float32), (~narrow, torch.float64)):
            if len(some := group[flags[group]]):
                yield some, Optics(kernel, images.shape, dtype)


def core_width(psf: Tensor) -> float:
    """Return the standard deviation of the Gaussian that averages noise over as many pixels as `psf`."""
    return 1 / math.sqrt(4 * math.pi * float(psf.double().square().sum()))


def half_maximum_width(psf: Tensor) -> float:
    """Return the diameter of a disc as large as the part of `psf` that is above half its peak."""
    return 2 * math.sqrt(int((psf > psf.max() / 2).sum()) / math.pi)


def reach_of(psf: Tensor, share: float) -> int:
    """Return how far from its centre, along every axis, it takes to hold a `share` of the light of `psf`."""
    rings = abs(np.indices(psf.shape).reshape(psf.ndim, -1).T - np.array(psf.shape) // 2).max(1)
    return int((np.bincount(rings, psf.flatten().numpy(force=True)).cumsum() < share).sum())


def _fold(padded: Tensor, axis: int, reach: int, length: int) -> Tensor:
    """Add the `reach` pixels beyond each end of an `axis` onto those that they mirror."""
    total = padded.narrow(axis, reach, length).clone()
    for turn, done in enumerate(range(0, reach, length)):
        count = min(length, reach - done)
        before = padded.narrow(axis, reach - done - count, count)
        after = padded.narrow(axis, reach + length + done, count)
        first, last = (after, before) if turn % 2 else (before.flip(axis), after.flip(axis))
        total.narrow(axis, 0, count).add_(first)
        total.narrow(axis, length - count, count).add_(last)
    return total


def distinct_kernels(psf: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return each different kernel of `psf` [images, ...], after the images [some] that have it."""
    kinds = psf.new_zeros(len(psf), dtype=torch.long)
    if not (psf == psf[:1]).all():
        kinds = psf.flatten(1).unique(dim=0, return_inverse=True)[1]
    groups = kinds.argsort(stable=True).split(kinds.bincount().tolist())
    return [(images, psf[images[0]]) for images in groups]
