"""Mirroring, binning, upscaling and smoothing of images [batch, height, width]."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def mirror(images: Tensor, before: tuple[int, int], shape: tuple[int, int]) -> Tensor:
    """Extend images to `shape` by reflection, by any amount, with `before` new rows and columns first."""
    for axis, start, length in zip((-2, -1), before, shape, strict=True):
        size = images.shape[axis]
        index = torch.arange(-start, length - start, device=images.device) % (2 * size)
        images = images.index_select(axis, torch.minimum(index, 2 * size - 1 - index))
    return images


def bin_sum(images: Tensor, factor: int) -> Tensor:
    """Sum blocks of `factor` by `factor` pixels; blocks at the far borders may be partial."""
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
    radius = math.ceil(3.5 * sigma)
    taps = [math.exp(-0.5 * (step / sigma) ** 2) for step in range(-radius, radius + 1)]
    height, width = images.shape[-2:]
    images = mirror(images, (radius, radius), (height + 2 * radius, width + 2 * radius))
    # Shifted sums, unlike a convolution, round alike whatever else is in the batch.
    for axis, length in ((-2, height), (-1, width)):
        total = torch.zeros_like(images.narrow(axis, 0, length))
        for step, tap in enumerate(taps):
            total += images.narrow(axis, step, length) * tap
        images = total / sum(taps)
    return images


def local_rate(counts: Tensor, exposure: Tensor | None, sigma: float) -> Tensor:
    """Return Gaussian-smoothed counts per unit exposure, with unexposed areas filled from around them."""
    if exposure is None:
        return blur(counts, sigma)
    return _fill(blur(counts, sigma), blur(exposure, sigma))


def mean_rate(counts: Tensor, exposure: Tensor | None = None) -> Tensor:
    """Return each image's counts per unit exposure [batch, 1, 1]."""
    area = counts[0].numel() if exposure is None else exposure.double().sum((1, 2), keepdim=True)
    return (counts.double().sum((1, 2), keepdim=True) / area).to(counts.dtype).clamp_min(0)


def match_flux(rate: Tensor, counts: Tensor, exposure: Tensor | None) -> Tensor:
    """Scale each image of `rate` so that it predicts as many photons as were counted."""
    expected = mean_rate(rate if exposure is None else rate * exposure)
    return rate * (mean_rate(counts) / expected.clamp_min(1e-30))


def _fill(counts: Tensor, exposure: Tensor) -> Tensor:
    """Divide, leaning on an ever coarser quotient wherever the exposure is next to nothing."""
    height, width = counts.shape[-2:]
    if height == width == 1:
        return counts / exposure.clamp_min(torch.finfo(exposure.dtype).tiny)
    coarse = upscale(_fill(bin_sum(counts, 2), bin_sum(exposure, 2)), 2)[:, :height, :width]
    lacking = (0.05 * exposure.amax((1, 2), keepdim=True) - exposure).clamp_min(1e-20)
    return (counts + lacking * coarse) / (exposure + lacking)
