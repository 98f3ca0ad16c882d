"""Blurring by a PSF, the transpose of that, and measures of a PSF's size."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .resampling import mirror

_SINGLE_RANGE = 1e3  # highest / median pixel, up to which float32 leaves the median four digits


class Optics:
    """Convolves images of one `shape` with a `psf` [rows, columns], which may be larger than they are.

    The scene is taken to continue beyond the borders as its mirror image, so a flat one stays flat.
    Rounding errors are relative to the brightest pixel, so transforms are by default in double precision.
    """

    def __init__(self, psf: Tensor, shape: tuple[int, ...], dtype: torch.dtype = torch.float64) -> None:
        self._shape, self._dtype = (shape[-2], shape[-1]), dtype
        self._reach = (psf.shape[0] // 2, psf.shape[1] // 2)
        self._padded = (shape[-2] + psf.shape[0] - 1, shape[-1] + psf.shape[1] - 1)
        self._size = [2 * next_fast_len(-(-side // 2), real=True) for side in self._padded]
        self._transfer = torch.fft.rfft2(psf.to(dtype), self._size)
        self._transpose = torch.fft.rfft2(psf.to(dtype).flip(0, 1), self._size)

    @classmethod
    def suited_to(cls, psf: Tensor, images: Tensor) -> "Optics":
        """Use single precision, which is twice as fast, unless the range of `images` is too wide for it."""
        narrow = images.max() <= _SINGLE_RANGE * images.median()
        return cls(psf, images.shape, torch.float32 if narrow else torch.float64)

    def blur(self, scenes: Tensor) -> Tensor:
        """Return what the instrument sees of `scenes` [..., height, width]."""
        (top, left), (bottom, right) = self._reach, self._padded
        blurred = self._convolve(mirror(scenes, self._reach, self._padded), self._transfer)
        return blurred[..., 2 * top : bottom, 2 * left : right].to(scenes.dtype)

    def gather(self, images: Tensor) -> Tensor:
        """Return for each pixel of the scene the sum of `images` [..., height, width] under its blur."""
        sums = self._convolve(images, self._transpose)
        for axis, reach, length in zip((-2, -1), self._reach, self._shape, strict=True):
            sums = _fold(sums, axis, reach, length)
        return sums.to(images.dtype)

    def _convolve(self, images: Tensor, transfer: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(images.to(self._dtype), self._size)
        return torch.fft.irfft2(spectrum.mul_(transfer), self._size)


def core_width(psf: Tensor) -> float:
    """Return the standard deviation of the Gaussian that averages noise over as many pixels as `psf`."""
    return 1 / math.sqrt(4 * math.pi * float(psf.double().square().sum()))


def half_maximum_width(psf: Tensor) -> float:
    """Return the diameter of a disc as large as the part of `psf` that is above half its peak."""
    return 2 * math.sqrt(int((psf > psf.max() / 2).sum()) / math.pi)


def reach_of(psf: Tensor, share: float) -> int:
    """Return how many rows and columns from its centre it takes to hold a `share` of the light of `psf`."""
    rows, columns = ((torch.arange(side, device=psf.device) - side // 2).abs() for side in psf.shape)
    rings = torch.maximum(rows[:, None], columns).flatten().cpu()
    return int((rings.bincount(psf.flatten().cpu().double()).cumsum(0) < share).sum())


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
