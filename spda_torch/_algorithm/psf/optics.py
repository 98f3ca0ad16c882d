"""Blurring by a PSF, and the transpose of that."""

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..._numerics.resampling import mirror


class Optics:
    """Convolves images of one `shape` with a `psf` [rows, columns], which may be larger than they are.

    The scene is taken to continue beyond the borders as its mirror image, so a flat one stays flat.
    Transforms are in double precision: their rounding error is relative to the brightest pixel.
    """

    def __init__(self, psf: Tensor, shape: tuple[int, ...]) -> None:
        self.psf, self._shape = psf, (shape[-2], shape[-1])
        self._reach = (psf.shape[0] // 2, psf.shape[1] // 2)
        self._padded = (shape[-2] + psf.shape[0] - 1, shape[-1] + psf.shape[1] - 1)
        self._size = [next_fast_len(side, real=True) for side in self._padded]
        self._transfer = torch.fft.rfft2(psf.double(), self._size)

    def blur(self, scenes: Tensor) -> Tensor:
        """Return what the instrument sees of `scenes` [..., height, width]."""
        padded = mirror(scenes, self._reach, self._padded).double()
        blurred = torch.fft.irfft2(torch.fft.rfft2(padded, self._size) * self._transfer, self._size)
        (top, left), (bottom, right) = self._reach, self._padded
        return blurred[..., 2 * top : bottom, 2 * left : right].to(scenes.dtype)

    def gather(self, images: Tensor) -> Tensor:
        """Return for each pixel of the scene the sum of `images` [..., height, width] under its blur."""
        spectrum = torch.fft.rfft2(images.double(), self._size) * self._transfer.conj()
        sums = torch.fft.irfft2(spectrum, self._size)
        for axis, reach, length in zip((-2, -1), self._reach, self._shape, strict=True):
            sums = _fold(sums.roll(2 * reach, axis).narrow(axis, 0, length + 2 * reach), axis, reach, length)
        return sums.to(images.dtype)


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
