"""One step of the Wiener filter on photons, for images, cubes and sharpened images alike."""

from functools import partial

import torch
from torch import Tensor

from .._numerics.resampling import local_rate, mean_rate, mirror
from .._numerics.wiener import Span, nearest_patches, wiener_filter
from .settings import WienerStep

FLOOR = 0.3
"""The least share of its pilot that a result should keep: a filter can ring to zero beside a bright edge."""

_LEAST_VARIANCE = 0.03  # of the mean rate, for where the pilot is too dark


def noisy_rate(counts: Tensor, exposure: Tensor | None, pilot: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rate that each pixel's own count suggests, and its variance if `pilot` is true."""
    variance = pilot.clamp_min(0) + _LEAST_VARIANCE * mean_rate(counts, exposure) + 1e-12
    if exposure is None:
        return counts, variance
    # The pilot makes up for what a pixel lacks of its neighbours' exposure.
    filled = torch.maximum(exposure, local_rate(exposure * exposure, exposure, 2.0)).clamp_min(1e-6)
    return pilot + (counts - exposure * pilot) / filled, variance / filled


def filter_step(
    noisy: Tensor,
    variance: Tensor,
    pilot: Tensor,
    step: WienerStep,
    span: Span,
    blurred: Tensor | None = None,
) -> Tensor:
    """Group the patches of `pilot` [images, height, width], and filter `noisy` by those groups.

    If `noisy` was seen through a PSF, `blurred` is the pilot seen alike, and the result is sharp.
    """
    height, width = noisy.shape[1:]
    size, shape = step.patch_size, (max(height, step.patch_size), max(width, step.patch_size))
    widen = partial(mirror, before=(0, 0), shape=shape)
    noisy, variance, pilot = widen(noisy), widen(step.strength * variance), widen(pilot)
    blurred = None if blurred is None else widen(blurred)
    groups = nearest_patches(pilot, size, step.group_size, step.reach, span, step.spacing)
    filtered = wiener_filter(
        noisy, variance, pilot, groups, size, step.contrast, step.binning, span.depth, blurred
    )
    return filtered[:, :height, :width]
