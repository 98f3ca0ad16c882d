"""Estimating the dark parts of an image without the light beside them.

Near bright things the network expects haze and clutter, and draws some from a few photons. So the dark
pixels get the simplest floor that explains them: a level sky with a glow around what is bright or, where
their photons contradict that, a blur of the network's estimate. A wide sky that is level gets it too,
however little darker than the rest. Tensors are [images, height, width].
"""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import anscombe, bin_sum, blur, local_rate, ramp, typical_rate, upscale

# Each pair is a soft threshold: nothing passes at the first value, and everything at the second.
_LIT = (0.15, 0.3)  # rate / that around a typical photon, for a pixel to be kept untested
_OVER_SKY = (1.7, 2.9)  # rate / the sky's, for the same; a limit at the sky's own level would sort its noise
_LIT_WIDTH, _LIT_AREA = 3.9, (22.0, 32.0)  # so many pixels around it must be too; a speck needs evidence
_LIT_NATS = (1.0, 3.0)  # and they must differ from the sky by more than a photon or two
_NOT_DARK = (0.12, 0.21)  # floor / the typical rate, for the estimate to be kept whatever it is
_AMPLE = (0.3, 1.0)  # photons a pixel in the floor, for the same
_ABOVE = (0.7, 2.0)  # rate / floor, for a pixel to be part of a structure
_EVIDENCE = (8.5, 12.5)  # nats over the floor in one window, for the same
_NEARBY = (1.0, 4.0)  # nats of those that must lie in the narrow window
_SKIRT, _SKIRT_WIDTH = (0.07, 0.3), 1.75  # blurred share of structure, for a pixel to be at its foot
_WINDOWS = (1.5, 7.0)  # pixels: for spots, and for faint lines
_GRAIN = 0.7  # pixels: finer detail may be the photons themselves, which are no evidence for it
_OVERFIT = 0.3  # nats a photon that an estimate gains just by having seen it
_GLOW_WIDTHS, _GLOW_START = (2.0, 5.0, 11.0, 22.0), 0.3  # each starts with this share of the level's photons
_GLOW_ITERATIONS, _GLOW_BINNING = 16, 4
_TEST_WIDTHS = (7.0, 20.0)  # pixels, of the windows in which a floor is tested
_MISFIT = (3.0, 4.0)  # deviations at which one of them contradicts it
_DOUBT_WIDTH, _DOUBT_AREA = 36.0, (50.0, 200.0)  # a floor is dropped so far around so many such pixels
_SMOOTHING = 2.75  # pixels, of the blur that takes its place
_BLOCKS, _UNEVEN = (4, 8, 16, 32, 64), (2.5, 3.5)  # sides, and deviations, at which a sky is not level
_CLEAR_SIDE, _CLEAR, _WIDE = 16, 0.9, (0.05, 0.15)  # a sky fills this share of so many of the image's blocks
_SEARCHES = 2  # the second has a floor free of what the first found


def fit_floor(
    rate: Tensor, counts: Tensor, exposure: Tensor, network: Callable[[], Tensor]
) -> tuple[Tensor, Tensor]:
    """Return a floor for `rate`, and from 0 to 1 where `rate` is to be kept. `network` gives its estimate."""
    typical = typical_rate(counts).view(-1, 1, 1).clamp_min(1e-12)
    lit = _lit(rate, exposure, typical)
    kept = torch.maximum(lit, ramp(blur(lit, _SKIRT_WIDTH), _SKIRT))
    for _ in range(_SEARCHES):
        free = (1 - kept).square() + 1e-6
        photons, cover = counts.clamp_min(0) * free, exposure * free
        plain = _level_and_glow(rate * kept, photons, cover)
        doubt = _doubt(photons, plain * cover)
        smooth = local_rate(network() * free, free, _SMOOTHING) if doubt.any() else plain
        floor = torch.lerp(plain, smooth, doubt).clamp_min(1e-12)
        kept = _structure(rate, floor, counts, exposure, lit)
    not_dark = ramp(floor / typical, _NOT_DARK) * (1 - _level_sky(counts.clamp_min(0), plain, exposure, free))
    return floor, torch.stack([kept, not_dark, ramp(floor, _AMPLE)]).amax(0)


def _lit(rate: Tensor, exposure: Tensor, typical: Tensor) -> Tensor:
    """Return from 0 to 1 how far each pixel is part of something that is plainly bright."""
    ranked = rate[:, ::3, ::3].flatten(1).sort(1).values
    sky = ranked[:, ranked.shape[1] // 4, None, None].clamp_min(1e-12)
    lit = torch.minimum(ramp(rate / typical, _LIT), ramp(rate / sky, _OVER_SKY))
    lit = lit * ramp(window_sums(lit, _LIT_WIDTH), _LIT_AREA)
    nats = exposure * (rate * (rate / sky).clamp_min(1).log() - rate + sky)
    return lit * ramp(window_sums(lit * nats, _WINDOWS[1]), _LIT_NATS)


def _level_sky(counts: Tensor, floor: Tensor, exposure: Tensor, free: Tensor) -> Tensor:
    """Return from 0 to 1 whether the `free` pixels make a wide sky, of which `floor` misses only the noise.

    All their blocks are pooled, so this sees texture that is too faint for any one window: [images, 1, 1].
    """
    expected, cover = floor * exposure * free, exposure * free
    planes = torch.stack([counts * free - expected, counts * free**2, expected * free, expected, cover], 1)
    sums, scores = planes.flatten(0, 1), []
    for smaller, side in pairwise((1, *_BLOCKS)):
        sums = bin_sum(sums, side // smaller)
        misfit, noise, variance, photons, area = sums.view(*planes.shape[:2], -1).double().unbind(1)
        weights = area / (photons + 1e-12)
        spread = (2 * (weights * variance).square().sum(1, keepdim=True) + 1e-24).sqrt()
        # No block counts for over one deviation: a single spot is no texture, and has its own test.
        scores.append((weights * (misfit.square() - noise) / spread).clamp_max(1).sum(1))
    clear = bin_sum(free, _CLEAR_SIDE) > _CLEAR * _CLEAR_SIDE**2
    level = (1 - ramp(torch.stack(scores).amax(0), _UNEVEN)) * ramp(clear.double().mean((1, 2)), _WIDE)
    return level.to(floor.dtype).view(-1, 1, 1)


def _level_and_glow(light: Tensor, counts: Tensor, exposure: Tensor) -> Tensor:
    """Fit a constant and some blurs of `light` to the `counts`, by expectation-maximisation."""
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
    return (parts * strengths[..., None].to(parts.dtype)).sum(1)


def _doubt(counts: Tensor, expected: Tensor) -> Tensor:
    """Return from 0 to 1 how near each pixel lies to `counts` that contradict what is `expected`."""
    both = 2 * torch.cat([counts, expected])  # sums under a Gaussian of height 2 have the variance of counts
    stable = [anscombe(window_sums(both, width).clamp_min(0)).chunk(2) for width in _TEST_WIDTHS]
    scores = [(counted - predicted).abs() for counted, predicted in stable]
    return ramp(window_sums(ramp(torch.stack(scores).amax(0), _MISFIT), _DOUBT_WIDTH), _DOUBT_AREA)


def _structure(rate: Tensor, floor: Tensor, counts: Tensor, exposure: Tensor, lit: Tensor) -> Tensor:
    """Return from 0 to 1 how far each pixel is `lit`, significantly above the `floor`, or next to such."""
    above = ramp(rate / floor, _ABOVE)
    rate = blur(rate, _GRAIN)
    gain = counts * (((rate / floor + 0.05) / 1.05).log() - _OVERFIT) - exposure * (rate - floor)
    near, far = (window_sums(gain * above * (1 - lit), width) for width in _WINDOWS)
    core = torch.maximum(lit, above * ramp(near, _NEARBY) * ramp(torch.maximum(near, far), _EVIDENCE))
    return torch.maximum(core, above * ramp(blur(core, _SKIRT_WIDTH), _SKIRT))


def window_sums(values: Tensor, width: float) -> Tensor:
    """Sum `values` under a Gaussian of height 1 around each pixel. Nothing lies beyond the borders."""
    factor = max(1, int(width // 2))
    margin = math.ceil(2 * width / factor)
    padded = F.pad(bin_sum(values, factor), (margin,) * 4)
    area = 2 * math.pi * (width / factor) ** 2
    sums = blur(padded, width / factor)[:, margin:-margin, margin:-margin] * area
    return upscale(sums, factor)[:, : values.shape[1], : values.shape[2]]
