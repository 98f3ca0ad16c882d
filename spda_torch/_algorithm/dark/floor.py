"""Estimating the dark parts of an image without the light beside them.

Near bright things the network expects haze and clutter, and draws some from a few photons. So the dark
pixels get the simplest floor that explains them: a level sky with a glow around what is bright or, where
their photons contradict that, a blur of the network's estimate. A wide sky that is level gets it too,
however little darker than the rest. Tensors are [images, height, width].
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from ..._numerics.resampling import (
    anscombe,
    bin_sum,
    blur,
    local_maximum,
    local_rate,
    ramp,
    typical_rate,
    window_sums,
)
from .structure import find_lit, find_structure, find_texture, with_skirt

# Each pair is a soft threshold: nothing passes at the first value, and everything at the second.
_NOT_DARK = (0.12, 0.21)  # floor / the typical rate, for the estimate's texture to be kept untested
_AMPLE = (0.3, 1.0)  # photons a pixel in the floor, for all of the estimate to be kept
_BESIDE = 2.5  # pixels from a structure, within which the floor's photons count for less
_GLOW_WIDTHS, _GLOW_START = (2.0, 5.0, 11.0, 22.0), 0.3  # each starts with this share of the level's photons
_GLOW_ITERATIONS, _GLOW_BINNING = 16, 4
_CEILING_REACH = 3  # pixels, within which the estimate must be as bright as a glow that is not dark
_TEST_WIDTHS = (7.0, 20.0)  # pixels, of the windows in which a floor is tested
_MISFIT = (3.0, 4.0)  # deviations at which one of them contradicts it
_DOUBT_WIDTH, _DOUBT_AREA = 36.0, (50.0, 200.0)  # a floor is dropped so far around so many such pixels
_SMOOTHING = 2.75  # pixels, of the blur that takes its place
_BLOCKS, _UNEVEN = (4, 8, 16, 32, 64), 3.0  # sides, and deviations, at which a sky is not level
_CLEAR_SIDE, _CLEAR = 16, 0.9  # a block is clear if this share of it is free
_LEAST_CLEAR, _LEAST_SHARE = 20, 0.1  # of the blocks, for a sky; in fewer, any faint scene would pass for one
_SEARCHES = 2  # the second has a floor free of what the first found


def fit_floor(
    rate: Tensor, counts: Tensor, exposure: Tensor, network: Callable[[], Tensor]
) -> tuple[Tensor, Tensor]:
    """Return a floor for `rate`, and from 0 to 1 where `rate` is to be kept. `network` gives its estimate."""
    typical = typical_rate(counts).view(-1, 1, 1).clamp_min(1e-12)
    lit = find_lit(rate, typical)
    kept = with_skirt(lit)
    ceiling = torch.maximum(local_maximum(rate, _CEILING_REACH), _NOT_DARK[0] * typical)
    for _ in range(_SEARCHES):
        # Beside a structure, the pixels left out of it are those that happened to get no photon.
        free = ((1 - kept) * blur(1 - kept, _BESIDE)).square() + 1e-6
        photons, cover = counts.clamp_min(0) * free, exposure * free
        plain = _level_and_glow(rate * kept, photons, cover, ceiling)
        doubt = _doubt(photons, plain * cover)
        smooth = local_rate(network() * free, free, _SMOOTHING) if doubt.any() else plain
        floor = torch.lerp(plain, smooth, doubt).clamp_min(1e-12)
        kept = find_structure(rate, floor, counts, exposure, lit)
    texture = find_texture(rate, floor, plain, cover, _is_level_sky(photons, plain, exposure, free))
    return floor, torch.stack([kept, texture * ramp(floor / typical, _NOT_DARK), ramp(floor, _AMPLE)]).amax(0)


def _level_and_glow(light: Tensor, counts: Tensor, exposure: Tensor, ceiling: Tensor) -> Tensor:
    """Fit a constant and some blurs of `light` to the `counts`, by expectation-maximisation.

    The blurs stop at the `ceiling`, or those that reach across a wide halo would give its core a bright rim.
    """
    parts = torch.stack([torch.ones_like(light), *(window_sums(light, w) for w in _GLOW_WIDTHS)], 1)
    planes = torch.cat([counts[:, None], parts * exposure[:, None]], 1)
    binned = bin_sum(planes.flatten(0, 1), _GLOW_BINNING).view(*planes.shape[:2], -1).double()
    photons, expected = binned[:, :1], binned[:, 1:] + 1e-12
    sizes = expected.sum(2, keepdim=True) + 1e-6
    strengths = 1 / sizes
    strengths[:, 1:] *= _GLOW_START
    for _ in range(_GLOW_ITERATIONS):
        ratio = photons / (strengths * expected).sum(1, keepdim=True).clamp_min(1e-30)
        strengths = strengths * (ratio * expected).sum(2, keepdim=True) / sizes
    strengths = strengths[..., None].to(parts.dtype)
    return torch.minimum((parts * strengths).sum(1), torch.maximum(ceiling, strengths[:, 0]))


def _doubt(counts: Tensor, expected: Tensor) -> Tensor:
    """Return from 0 to 1 how near each pixel lies to `counts` that contradict what is `expected`."""
    both = 2 * torch.cat([counts, expected])  # sums under a Gaussian of height 2 have the variance of counts
    stable = [anscombe(window_sums(both, width).clamp_min(0)).chunk(2) for width in _TEST_WIDTHS]
    scores = [(counted - predicted).abs() for counted, predicted in stable]
    return ramp(window_sums(ramp(torch.stack(scores).amax(0), _MISFIT), _DOUBT_WIDTH), _DOUBT_AREA)


def _is_level_sky(photons: Tensor, floor: Tensor, exposure: Tensor, free: Tensor) -> Tensor:
    """Say whether the `free` pixels make a wide sky, of which `floor` misses only the noise.

    `photons` are the counts times `free`. All blocks are pooled, so this sees texture that is too faint for
    any one window. The result is [images, 1, 1].
    """
    cover = exposure * free
    expected = floor * cover
    planes = torch.stack([photons - expected, photons * free, expected * free, expected, cover], 1)
    sums, scores = planes.flatten(0, 1), []
    for smaller, side in pairwise((1, *_BLOCKS)):
        sums = bin_sum(sums, side // smaller)
        misfit, noise, variance, mean, area = sums.view(*planes.shape[:2], -1).double().unbind(1)
        weights = area / (mean + 1e-12)
        spread = (2 * (weights * variance).square().sum(1, keepdim=True) + 1e-24).sqrt()
        # No block counts for over one deviation: a single spot is no texture, and has its own test.
        scores.append((weights * (misfit.square() - noise) / spread).clamp_max(1).sum(1))
    clear = bin_sum(cover, _CLEAR_SIDE) > _CLEAR * bin_sum(exposure, _CLEAR_SIDE)
    wide = clear.sum((1, 2)) >= max(_LEAST_CLEAR, _LEAST_SHARE * clear[0].numel())
    return (wide & (torch.stack(scores).amax(0) < _UNEVEN)).view(-1, 1, 1)
