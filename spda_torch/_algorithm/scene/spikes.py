"""Pixels so much brighter than the rest that they would spoil the estimate of everything near them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class _Spike(NamedTuple):
    """A pixel with `ratio` times the counts of its neighbour of that `rank` in eight, and `margin` more."""

    rank: int
    ratio: float
    margin: float


# A star with a sigma of 0.7 pixels is seldom either, and Poisson noise is in under one pixel in a million.
_LONE_PIXEL = _Spike(rank=2, ratio=4.0, margin=9.0)
_TRACK = _Spike(rank=4, ratio=8.0, margin=20.0)
_NEIGHBOURS = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
_SPARE_PHOTONS = 2  # that the neighbours of a faint star's peak may lack by chance


def find_spikes(counts: Tensor, exposure: Tensor | None) -> Tensor:
    """Mark hot pixels and the tracks of cosmic rays in `counts` [images, height, width]."""
    height, width = counts.shape[1:]
    if height * width < 9 or not (counts > _LONE_PIXEL.margin).any():
        return torch.zeros_like(counts, dtype=torch.bool)
    exposure = torch.ones_like(counts) if exposure is None else exposure
    rates = F.pad(counts.clamp_min(0) / exposure, (1, 1, 1, 1), value=torch.nan)
    around = torch.stack([rates[:, y : y + height, x : x + width] for y, x in _NEIGHBOURS], -1)
    neighbours = (~around.isnan()).sum(-1, keepdim=True)
    ranked = around.nan_to_num(-1).topk(_TRACK.rank).values
    spikes = torch.zeros_like(counts, dtype=torch.bool)
    for rule in (_LONE_PIXEL, _TRACK):
        place = ((rule.rank * neighbours + 7) // 8 - 1).clamp_min(0)
        level = ranked.gather(-1, place)[..., 0] * exposure
        spikes |= (level >= 0) & (counts > rule.ratio * level + rule.margin)
    return spikes


def spread_like_stars(counts: Tensor, psf: Tensor) -> Tensor:
    """Mark the pixels whose neighbours hold at least half of what those of a star's peak would.

    Under a narrow PSF, only that tells a star from a hot pixel.
    """
    beside_peak = (_around(psf) / psf).flatten(1).gather(1, psf.flatten(1).argmax(1, keepdim=True))
    return _around(counts) + _SPARE_PHOTONS >= beside_peak[..., None] * counts / 2


def _around(images: Tensor) -> Tensor:
    """Add up each pixel's eight neighbours."""
    return F.avg_pool2d(F.pad(images[:, None], (1, 1, 1, 1)), 3, 1, divisor_override=1)[:, 0] - images
