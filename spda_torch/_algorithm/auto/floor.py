"""Fitting the dark parts of an image by a smooth floor, and by a glow around the light of its structures.

Most real things fade out gently, and a floor alone would end them at an edge that is not there. Images are
[images, height, width]. Parts are [images, parts, height, width]: the floor, then a glow of each width.
Only the `free` pixels are fitted.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import bin_sum, blur, mean_rate, ramp, total, upscale

_GLOW_WIDTHS = (2.0, 5.0, 11.0, 22.0)
_GLOW_START = 0.3  # of the floor's photons, in each glow before it is fitted
_GLOW_ITERATIONS, _GLOW_BINNING = 8, 4
_GLOW_REACH, _GLOW_PRIOR = 12.0, 5.0  # the glow's strength varies over so many pixels, given so many photons
_FLOOR_WIDTH = 6.0  # the finest detail in the floor
_FLOOR_PHOTONS = 150.0  # under a blur, for the floor to follow half of what it shows, significant or not
_TEST_WIDTH, _DOUBT_WIDTH = 7.0, 30.0  # pixels over which a glow is tested, and over which a failure counts
# Each pair is a soft threshold: nothing passes at the first value, and everything at the second.
_DETAIL_VARIANCES = (4.0, 16.0)  # squared significance at a width of 16, for the floor to follow the rest
_GLOWING = (0.2, 0.5)  # the glow's share of a pixel, for a misfit there to be the glow's
_MISFIT_VARIANCES = (9.0, 16.0)  # squared significance, for a window to contradict the glow
_MISFIT_AREA = (0.0, 20.0)  # pixels that do so, for the glow around them to be dropped


def plain_glow(light: Tensor, counts: Tensor, exposure: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """Return a level floor and a glow around `light`, which is zero wherever those two miss the counts.

    They explain a halo, but not the dim body of a cell around its nucleus, which has an edge of its own.
    """
    photons, cover = counts.clamp_min(0) * free, exposure * free
    level = mean_rate(photons, cover + 1e-9).expand_as(counts)
    parts = _fit_strengths(_parts(level, light, cover), photons, cover)
    floor, glow = parts[:, 0], parts[:, 1:].sum(1)
    variances = _misfit(photons, (floor + glow) * cover, _TEST_WIDTH)[2]
    failures = ramp(variances * ramp(glow / (floor + glow + 1e-12), _GLOWING).square(), _MISFIT_VARIANCES)
    return floor, glow * (1 - ramp(window_sums(failures, _DOUBT_WIDTH), _MISFIT_AREA))


def floor_with_glow(floor: Tensor, light: Tensor, counts: Tensor, exposure: Tensor, free: Tensor) -> Tensor:
    """Return a floor, starting from `floor`, plus a glow around `light` whose strength varies."""
    photons, cover = counts.clamp_min(0) * free, exposure * free
    parts = _parts(floor, light, cover)
    for sweeps in (1, 2):  # a second sweep undoes the ringing of the first
        parts = _fit_strengths(parts, photons, cover)
        floor, glow = parts[:, 0], parts[:, 1:].sum(1)
        own = torch.cat([glow * photons / (floor + glow + 1e-12), glow * cover])
        counted, expected = (window_sums(own, _GLOW_REACH) + _GLOW_PRIOR).chunk(2)
        parts[:, 1:] *= (counted / expected)[:, None]
        parts[:, 0] = refit_floor(floor, parts[:, 1:].sum(1), counts, exposure, free, [_FLOOR_WIDTH] * sweeps)
    return parts.sum(1)


def refit_floor(
    floor: Tensor, glow: Tensor, counts: Tensor, exposure: Tensor, free: Tensor, sweeps: list[float]
) -> Tensor:
    """Fit the floor's share of the counts, from coarse to fine, down to each width in `sweeps`."""
    counts, exposure = counts * free * (floor + 1e-12) / (floor + glow + 1e-12), exposure * free
    floor = mean_rate(counts, exposure + 1e-9).expand_as(counts)
    for finest in sweeps:
        for octave in range(math.floor(math.log2(max(counts.shape[1:]) / 3 / finest)), -1, -1):
            width = finest * 2**octave
            counted, expected, variances = _misfit(counts, floor * exposure, width)
            # Narrow windows are many, so chance reaches higher among them.
            variances = window_sums(variances, 0.7 * width, height=(width / 16) ** 0.4 / (math.pi * width**2))
            follow = torch.maximum(ramp(variances, _DETAIL_VARIANCES), expected / (expected + _FLOOR_PHOTONS))
            floor = floor.addcmul(floor, follow * (counted - expected) / (expected + 1))
    return floor


def window_sums(values: Tensor, width: float, height: float = 1.0) -> Tensor:
    """Sum `values` under a Gaussian of that `height` around each pixel. Nothing lies beyond the borders."""
    factor = max(1, int(width // 2))
    margin = math.ceil(2 * width / factor)
    padded = F.pad(bin_sum(values, factor), (margin,) * 4)
    area = 2 * math.pi * (width / factor) ** 2
    sums = blur(padded, width / factor)[:, margin:-margin, margin:-margin] * (height * area)
    return upscale(sums, factor)[:, : values.shape[1], : values.shape[2]]


def _misfit(counts: Tensor, expected: Tensor, width: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the photons counted and expected in a window, and the squared significance of the difference."""
    sums = window_sums(torch.cat([counts, expected]), width, height=2).clamp_min(0)  # with a count's variance
    counted, expected = sums.chunk(2)
    # This is `deviations`, squared. Taking both roots at once saves operator calls in every octave.
    above, below = (sums + 0.375).sqrt().chunk(2)
    return counted, expected, 4 * (above - below).square()


def _parts(floor: Tensor, light: Tensor, exposure: Tensor) -> Tensor:
    """Return the `floor`, and a first guess at each glow around the `light`."""
    glows = torch.stack([window_sums(light, width) for width in _GLOW_WIDTHS], 1)
    strengths = _GLOW_START * total((floor * exposure)[:, None]) / (total(glows * exposure[:, None]) + 1e-9)
    return torch.cat([floor[:, None], glows * strengths], 1)


def _fit_strengths(parts: Tensor, counts: Tensor, exposure: Tensor) -> Tensor:
    """Scale each of the `parts` so that their sum explains the `counts`, by expectation-maximisation."""
    planes = torch.cat([counts[:, None], parts * exposure[:, None]], 1)
    binned = bin_sum(planes.flatten(0, 1), _GLOW_BINNING).view(*planes.shape[:2], -1).double()
    photons, expected = binned[:, :1], binned[:, 1:] + 1e-12
    shares = (expected / (expected.sum(2, keepdim=True) + 1e-6) * photons).mT
    strengths = torch.ones_like(shares[:, :1])
    for _ in range(_GLOW_ITERATIONS):
        strengths = strengths * strengths.bmm(expected).add_(1e-30).reciprocal_().bmm(shares)
    return parts * strengths.mT[..., None].to(parts.dtype)
