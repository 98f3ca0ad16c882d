"""Denoising planes of a cube as separate images."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._numerics.resampling import mean_rate, take
from ..options import Options
from ..pipeline import restore
from ..results import Fit
from ..settings import AutoSettings, Settings

_BATCH_PIXELS = 2**19  # an image takes far more memory for each pixel than a cube does for each voxel


def each_alone(
    counts: Tensor,
    exposure: Tensor | None,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
) -> tuple[Tensor, list[Fit]]:
    """Denoise images [images, height, width] whose exposures may be of any size."""
    scale: Tensor | float = 1.0
    if exposure is not None:
        scale = mean_rate(exposure, (exposure > 0).to(exposure.dtype))
        exposure = exposure / scale
    estimate, fits, size = torch.empty_like(counts), [], max(1, _BATCH_PIXELS // counts[0].numel())
    for first in range(0, len(counts), size):
        part = slice(first, first + size)
        own = replace(options.part(len(counts[part]) / len(counts)), psf=take(options.psf, part))
        estimate[part], found, _ = restore(counts[part], take(exposure, part), settings, atoms, own)
        fits += found
    return estimate / scale, fits
