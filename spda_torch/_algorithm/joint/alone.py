"""Denoising planes of a cube as separate images."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._numerics.resampling import mean_rate
from ..pipeline import restore
from ..results import Fit
from ..settings import AutoSettings, Settings
from ..spda.scale import Options

_BATCH_PIXELS = 2**19  # an image takes far more memory for each pixel than a cube does for each voxel


def each_alone(
    counts: Tensor,
    exposure: Tensor | None,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
) -> tuple[Tensor, list[Fit]]:
    """Denoise images [images, height, width] whose exposures may be of any size."""
    estimate, fits, size = torch.empty_like(counts), [], max(1, _BATCH_PIXELS // counts[0].numel())
    scale = None if exposure is None else mean_rate(exposure, (exposure > 0).to(exposure.dtype))
    for first in range(0, len(counts), size):
        part = slice(first, first + size)
        exposed = None if exposure is None or scale is None else exposure[part] / scale[part]
        own = replace(options, psf=None if options.psf is None else options.psf[part])
        share = own.part(len(counts[part]) / len(counts))
        estimate[part], found, _ = restore(counts[part], exposed, settings, atoms, share)
        fits += found
    return estimate if scale is None else estimate / scale, fits
