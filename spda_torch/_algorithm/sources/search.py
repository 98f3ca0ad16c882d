"""Finding the places that are worth a fit."""

import torch
from torch import Tensor

from ..._numerics.resampling import deviations, local_maximum

_LEAST_DEVIATIONS = 3.5


def surroundings(width: float) -> float:
    """Return the width of the blur that gives the level around a source of this `width`."""
    return 2 * width + 1.5


def significance(core: Tensor, expected: Tensor, area: Tensor | float, least_contrast: float) -> Tensor:
    """Score a filter's mean `core` over an `area` in standard deviations, or 0 for too little contrast."""
    return deviations(core, expected, area) * (core > least_contrast * expected)


def find_peaks(scores: Tensor, reach: int) -> Tensor:
    """Mark the high `scores` [images, height, width] that none within `reach` exceeds, or ties first."""
    peaks = (scores == local_maximum(scores, reach)) & (scores > _LEAST_DEVIATIONS)
    order = -torch.arange(scores[0].numel(), device=scores.device, dtype=scores.dtype).view_as(scores[0])
    return peaks & (order == local_maximum(order.where(peaks, -torch.inf), reach))
