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

GLARE_COUNTS = 48.0
"""The fewest counts in a pixel of glare."""

_GLARE_RATIO = 16.0  # to the median of the image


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


def glare_level(counts: Tensor, exposure: Tensor, among: Tensor) -> Tensor:
    """Return the counts [images, height, width] from which a pixel outshines the pixels `among`."""
    among = (among & (exposure > 0)).flatten(1)
    ranked = (counts / exposure).flatten(1).where(among, torch.inf).sort(1).values
    median = ranked.gather(1, among.sum(1, keepdim=True) // 2)[..., None]
    return (_GLARE_RATIO * median * exposure).clamp_min(GLARE_COUNTS)
