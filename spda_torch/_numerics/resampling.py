"""Mirroring, binning, upscaling and smoothing of images [batch, height, width]."""

import math
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

_AROUND_A_PHOTON = 2.0  # pixels
_ENOUGH_PHOTONS = 10.0  # for a pixel to speak for itself, however short its exposure
_FLUX_REGIONS = (16, 48)  # sides, in pixels
_FLUX_DEVIATIONS = 4.0


def mirror(images: Tensor, before: tuple[int, int], shape: tuple[int, int]) -> Tensor:
    """Extend images to `shape` by reflection, by any amount, with `before` new rows and columns first."""
    for axis, start, length in zip((-2, -1), before, shape, strict=True):
        if start or length != images.shape[axis]:
            index = _reflect(np.arange(-start, length - start), images.shape[axis])
            images = images.index_select(axis, torch.as_tensor(index, device=images.device))
    return images


def _reflect(index: NDArray[np.int64], length: int) -> NDArray[np.int64]:
    index = index % (2 * length)
    return np.minimum(index, 2 * length - 1 - index)


def bin_sum(images: Tensor, factor: int) -> Tensor:
    """Sum blocks of `factor` by `factor` pixels; blocks at the far borders may be partial."""
    if factor == 1:
        return images
    return F.avg_pool2d(images[:, None], factor, ceil_mode=True, divisor_override=1)[:, 0]


def upscale(images: Tensor, factor: int) -> Tensor:
    """Interpolate bilinearly, taking each value to lie at the centre of its bin."""
    if factor == 1:
        return images
    return F.interpolate(images[:, None], scale_factor=factor, mode="bilinear", align_corners=False)[:, 0]


def blur(images: Tensor, sigma: float) -> Tensor:
    """Convolve with a Gaussian. The borders reflect, so that the sum is kept."""
    if sigma == 0:
        return images
    return blur_along(blur_along(images.double(), sigma, -2), sigma, -1).to(images.dtype).contiguous()


def blur_along(values: Tensor, sigma: float, axis: int) -> Tensor:
    """Convolve one axis with a Gaussian, as a product of overlapping runs with a banded matrix.

    The product is in double precision, so that the rest of the batch leaves no trace in the rounding.
    """
    if sigma == 0:
        return values
    length = values.shape[axis]
    index, band = _band(length, sigma, values.device)
    runs = values.movedim(axis, -2).index_select(-2, index.flatten()).unflatten(-2, index.shape)
    return (band @ runs.double()).flatten(-3, -2)[..., :length, :].movedim(-2, axis).to(values.dtype)


@lru_cache(maxsize=256)
def _band_on_host(length: int, sigma: float) -> tuple[Tensor, Tensor]:
    radius = math.ceil(3.5 * sigma)
    run = min(length, max(32, 2 * radius))
    offsets = np.arange(-radius, run + radius)
    distance = offsets - np.arange(run)[:, None]
    band = np.exp(-0.5 * (distance / sigma) ** 2) * (abs(distance) <= radius)
    index = _reflect(np.arange(0, length, run)[:, None] + offsets, length)
    return torch.from_numpy(index), torch.from_numpy(band / band.sum(1, keepdims=True))


def _band(length: int, sigma: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the places [runs, inputs] that each run reads, and its weights [outputs, inputs]."""
    index, band = _band_on_host(length, sigma)
    return index.to(device), band.to(device)


def ramp(values: Tensor, bounds: tuple[float, float]) -> Tensor:
    """Threshold softly: 0 up to the first of the `bounds`, rising to 1 at the second."""
    return ((values - bounds[0]) / (bounds[1] - bounds[0])).clamp(0, 1)


def deviations(counted: Tensor, expected: Tensor, pixels: Tensor | float) -> Tensor:
    """Return by how many standard deviations two means over so many `pixels` differ, after Anscombe."""
    return 2 * ((counted * pixels + 0.375).sqrt() - (expected * pixels + 0.375).sqrt())


def local_maximum(images: Tensor, reach: int) -> Tensor:
    """Return the highest value within `reach` rows and columns of each pixel."""
    for axis, padding in ((-2, (0, 0, reach, reach)), (-1, (reach, reach))):
        padded, length = F.pad(images, padding, value=-torch.inf), images.shape[axis]
        images = torch.stack([padded.narrow(axis, step, length) for step in range(2 * reach + 1)]).amax(0)
    return images


def local_rate(counts: Tensor, exposure: Tensor | None, sigma: float) -> Tensor:
    """Return Gaussian-smoothed counts per unit exposure, with unexposed areas filled from around them."""
    if exposure is None:
        return blur(counts, sigma)
    return _fill(blur(counts, sigma), blur(exposure, sigma), None if sigma else _ENOUGH_PHOTONS)


def mean_rate(counts: Tensor, exposure: Tensor | None = None) -> Tensor:
    """Return each image's counts per unit exposure [batch, 1, 1]."""
    area = counts[0].numel() if exposure is None else exposure.double().sum((1, 2), keepdim=True)
    return (counts.double().sum((1, 2), keepdim=True) / area).to(counts.dtype).clamp_min(0)


def typical_rate(counts: Tensor, pooled: bool = False) -> Tensor:
    """Return the mean count a pixel around a photon [images], or over all the images if `pooled`.

    Unlike the plain mean, it is not lowered by empty sky. A photon's own pixel is left out, since it
    is never empty.
    """
    own = 1 / (2 * math.pi * _AROUND_A_PHOTON**2)
    around = (blur(counts, _AROUND_A_PHOTON) - own * counts) / (1 - own)
    sums = torch.stack([counts * around, counts]).double().sum((2, 3))
    sums = sums.sum(1, keepdim=True).expand_as(sums) if pooled else sums
    return (sums[0] / sums[1].clamp_min(1e-20)).to(counts.dtype)


def scale_to_flux(rate: Tensor, counts: Tensor, exposure: Tensor | None) -> Tensor:
    """Scale each image of `rate` so that it predicts as many photons as were counted."""
    expected = mean_rate(rate if exposure is None else rate * exposure)
    return rate * (mean_rate(counts) / expected.clamp_min(1e-30))


def match_flux(rate: Tensor, counts: Tensor, exposure: Tensor | None) -> Tensor:
    """Correct `rate` in each region whose photons it plainly fails to predict, and then in total.

    Only a shortfall beyond the noise is made up, or this would put noise back.
    """
    height, width = counts.shape[1:]
    for side in _FLUX_REGIONS:
        expected = bin_sum(rate if exposure is None else rate * exposure, side)
        counted = bin_sum(counts, side)
        lacking = counted - expected
        noise = _FLUX_DEVIATIONS**2 * (expected + 1)
        lacking = lacking * (1 - noise / lacking.square().clamp_min(1e-12)).clamp_min(0)
        ratio = upscale(lacking, side) / upscale(expected, side).clamp_min(1e-6)
        rate = rate * (1 + ratio[:, :height, :width]).clamp_min(0)
    return scale_to_flux(rate, counts, exposure)


def _fill(counts: Tensor, exposure: Tensor, most_photons: float | None = None) -> Tensor:
    """Divide, leaning on an ever coarser quotient wherever the exposure is next to nothing.

    That quotient counts for `most_photons` at most.
    """
    height, width = counts.shape[-2:]
    if height == width == 1:
        return counts / exposure.clamp_min(torch.finfo(exposure.dtype).tiny)
    coarse = upscale(_fill(bin_sum(counts, 2), bin_sum(exposure, 2)), 2)[:, :height, :width]
    lacking = (0.05 * exposure.amax((1, 2), keepdim=True) - exposure).clamp_min(1e-20)
    if most_photons is not None:
        lacking = torch.minimum(lacking, most_photons / coarse.clamp_min(1e-20))
    return (counts + lacking * coarse) / (exposure + lacking)


def for_each(exposure: Tensor | None, stack: Tensor) -> Tensor | None:
    """Repeat `exposure` for each copy in `stack` [images, copies, height, width], as one batch."""
    return None if exposure is None else exposure[:, None].expand_as(stack).flatten(0, 1)


def take(images: Tensor | None, which: Tensor | list[int] | slice) -> Tensor | None:
    """Keep some of the `images` of an exposure or a PSF, if there is one."""
    return None if images is None else images[which]


def total(images: Tensor) -> Tensor:
    """Sum each of the `images` [..., height, width]: [..., 1, 1]."""
    return images.sum((-2, -1), keepdim=True, dtype=torch.float64).to(images.dtype)
