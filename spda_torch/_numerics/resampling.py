"""Mirroring, binning, upscaling and smoothing of images [batch, height, width]."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from .chunks import ALIGNED, product

_AROUND_A_PHOTON = 2.0  # pixels
_ENOUGH_PHOTONS = 10.0  # for a pixel to speak for itself, however short its exposure
_FLUX_REGIONS = (16, 48)  # sides, in pixels
_FLUX_DEVIATIONS = 4.0


def mirror(images: Tensor, before: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Extend the last axes to `shape` by reflection, by any amount, with `before` new places first."""
    for axis, start, length in zip(range(-len(shape), 0), before, shape, strict=True):
        if start or length != images.shape[axis]:
            images = _select(images, axis, _mirrored(start, length, images.shape[axis], images.device))
    return images


def _select(values: Tensor, axis: int, index: Tensor) -> Tensor:
    if axis == -1:  # there index_select is several times slower
        return values.gather(-1, index.expand(*values.shape[:-1], -1))
    return values.index_select(axis, index)


@lru_cache(maxsize=512)
def _mirrored(start: int, length: int, given: int, device: torch.device) -> Tensor:
    return torch.from_numpy(_reflect(np.arange(-start, length - start), given)).to(device)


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
    """Convolve with a Gaussian. The borders reflect, so that the sum is kept.

    Each axis is a product of overlapping runs with a banded matrix. Every image has products of its own, so
    the rest of the batch leaves no trace in the rounding.
    """
    if sigma == 0:
        return images
    height, width = images.shape[-2:]
    if min(height, width) < ALIGNED and images.dtype == torch.float32:
        return blur(images.double(), sigma).float()
    index, band = _band(width, sigma, images.device, images.dtype)
    inputs = band.shape[1]
    runs = _select(blur_rows(images, sigma), -1, index).view(-1, height * len(index) // inputs, inputs)
    blurred = product(runs, band.T.expand(len(runs), -1, -1))
    return blurred.view(*images.shape[:-1], -1)[..., :width].contiguous()


def blur_rows(values: Tensor, sigma: float) -> Tensor:
    """Mix the rows of `values` [..., rows, columns] by a Gaussian."""
    if sigma == 0:
        return values
    rows, columns = values.shape[-2:]
    index, band = _band(rows, sigma, values.device, values.dtype)
    runs = values.index_select(-2, index).view(-1, band.shape[1], columns)
    return product(band.expand(len(runs), -1, -1), runs).view(*values.shape[:-2], -1, columns)[..., :rows, :]


@lru_cache(maxsize=512)
def _band(length: int, sigma: float, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the places [runs * inputs] that the runs read, and their weights [outputs, inputs]."""
    radius = math.ceil(3.5 * sigma)
    run = min(length, max(32, 2 * radius))
    offsets = np.arange(-radius, run + radius)
    distance = offsets - np.arange(run)[:, None]
    band = np.exp(-0.5 * (distance / sigma) ** 2) * (abs(distance) <= radius)
    index = _reflect(np.arange(0, length, run)[:, None] + offsets, length).ravel()
    band /= band.sum(1, keepdims=True)
    return torch.from_numpy(index).to(device), torch.from_numpy(band).to(device, dtype)


def window_sums(values: Tensor, width: float) -> Tensor:
    """Sum `values` under a Gaussian of height 1 around each pixel. Nothing lies beyond the borders."""
    factor = max(1, int(width // 2))
    margin = math.ceil(2 * width / factor)
    padded = F.pad(bin_sum(values, factor), (margin,) * 4)
    area = 2 * math.pi * (width / factor) ** 2
    sums = blur(padded, width / factor)[:, margin:-margin, margin:-margin] * area
    return upscale(sums, factor)[:, : values.shape[1], : values.shape[2]]


def ramp(values: Tensor, bounds: tuple[float, float]) -> Tensor:
    """Threshold softly: 0 up to the first of the `bounds`, rising to 1 at the second."""
    return ((values - bounds[0]) / (bounds[1] - bounds[0])).clamp(0, 1)


def anscombe(photons: Tensor) -> Tensor:
    """Transform Poisson counts so that their standard deviation is about 1."""
    return 2 * (photons + 3 / 8).sqrt()


def deviations(counted: Tensor, expected: Tensor, pixels: Tensor | float) -> Tensor:
    """Return by how many standard deviations two means over so many `pixels` differ."""
    return anscombe(counted * pixels) - anscombe(expected * pixels)


def local_maximum(images: Tensor, reach: int, axes: int = 2) -> Tensor:
    """Return the highest value within `reach` of each pixel along each of the last `axes`."""
    for axis in range(-axes, 0):
        images, covered = F.pad(images, (0, 0) * (-1 - axis) + (reach, reach), value=-torch.inf), 1
        while step := min(covered, 2 * reach + 1 - covered):  # each pass doubles the run that is covered
            left, covered = images.shape[axis] - step, covered + step
            images = torch.maximum(images.narrow(axis, 0, left), images.narrow(axis, step, left))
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
