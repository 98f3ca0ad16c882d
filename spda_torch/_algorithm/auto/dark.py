"""Smoothing the dark parts of an image as widely as their few photons call for.

Weights chosen by squared error hardly notice the dark parts. Lone photons there become blobs, and the
filter digs moats beside bright edges. So the estimate is kept only where it is bright, or where the photons
support it. The rest is replaced by a smooth floor, fitted to those pixels alone so that no light leaks in.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import bin_sum, blur, mean_rate, ramp, typical_rate, upscale
from ..outcome import Trials
from .sources import total

# Each pair is a soft threshold: nothing passes at the first value, and everything at the second.
_BRIGHT = (0.3, 0.45)  # estimate / the rate around a typical photon, for a pixel to be kept untested
_LIT_AREA = (5.0, 8.0)  # pixels around it that must be as bright; a smaller speck needs evidence
_NOT_DARK = (0.12, 0.21)  # floor / that rate, for the estimate to be kept whatever it is
_PLATEAU = (3.0, 4.5)  # floor / the lowest floor, for a part to count as lit
_PLATEAU_RATE = 0.015  # stands in for a lower floor than this, as lone photons still show on such a plateau
_ABOVE = (0.7, 2.0)  # estimate / floor, for a pixel to be part of a structure
_EVIDENCE = (8.5, 12.5)  # nats over the floor in one window, for the same
_NEARBY = (1.0, 4.0)  # nats of those that must lie in the narrow window
_SKIRT = (0.07, 0.3)  # blurred share of structure, for a pixel to be at its foot
_SKIRT_WIDTH = 1.75
_GLOW_WIDTHS = (3.0, 9.0)
_GLOW_ITERATIONS = 8
_GLOW_REACH, _GLOW_PRIOR = 12.0, 5.0  # the glow's strength varies over so many pixels, given so many photons
_WINDOWS = (1.5, 7.0)  # pixels: for spots, and for faint lines
_OVERFIT = 0.3  # nats a photon that an estimate gains just by having seen it
_CONFIRM_WIDTH = 40.0
_CONFIRM_SLOPE = (0.3, 0.55)  # the share of the detail that held-out photons show too
_CONFIRM_DEVIATIONS = (2.5, 4.0)
_SEARCHES = 2  # the second has a floor free of what the first found
_SEARCH_WIDTH, _FLOOR_WIDTH = 32.0, 6.0  # the finest detail in the floor, while searching and at the end
_FLOOR_PHOTONS = 150.0  # under a blur, for the floor to follow half of what it shows, significant or not
_DETAIL_VARIANCES = (4.0, 16.0)  # squared significance at a width of 16, for it to follow the rest


def smooth_dark(estimate: Tensor, counts: Tensor, exposure: Tensor, trials: Trials | None = None) -> Tensor:
    """Return `estimate` [images, height, width] with a smooth floor wherever it is dark and unsupported."""
    typical = typical_rate(counts).view(-1, 1, 1).clamp_min(1e-12)
    lit = ramp(estimate / typical, _BRIGHT)
    structure = lit = lit * ramp(_window_sums(lit, 2.0), _LIT_AREA)
    for _ in range(_SEARCHES):
        floor = _floor(counts, exposure, 1 - structure, [_SEARCH_WIDTH])
        lowest = floor.amin((1, 2), keepdim=True).clamp_min(_PLATEAU_RATE)
        lit = torch.maximum(lit, ramp(torch.minimum(floor, estimate) / lowest, _PLATEAU))
        structure = _structure(estimate, floor, counts, exposure, lit)
    floor = _floor_with_glow(floor, estimate * structure, counts, exposure, 1 - structure)
    # Small free patches are those that happen to lack photons, so there the floor alone is too low to go by.
    light, area = _window_sums(torch.cat([estimate * (1 - structure), 1 - structure]), _WINDOWS[1]).chunk(2)
    kept = torch.maximum(structure, ramp(torch.maximum(floor, light / (area + 1e-6)) / typical, _NOT_DARK))
    if trials is not None:
        kept = torch.maximum(kept, _confirmed(trials, floor, exposure, 1 - kept))
    return torch.lerp(floor, estimate, kept)


def _confirmed(trials: Trials, floor: Tensor, exposure: Tensor, free: Tensor) -> Tensor:
    """Return from 0 to 1 where held-out photons bear out the detail that `trials` have among `free` pixels.

    That finds long, faint things, which no one window could.
    """
    detail = (trials.estimates - floor[:, None]) * free[:, None]
    agreement = (detail * (trials.held_out - (exposure * floor)[:, None])).mean(1)
    power = exposure * detail.square().mean(1)
    sums = _window_sums(torch.cat([agreement, power, power * floor]), _CONFIRM_WIDTH)
    agreement, power, variance = sums.chunk(3)
    slope, deviations = agreement / (power + 1e-20), agreement / (variance + 1e-30).sqrt()
    return ramp(slope, _CONFIRM_SLOPE) * ramp(deviations, _CONFIRM_DEVIATIONS)


def _structure(estimate: Tensor, floor: Tensor, counts: Tensor, exposure: Tensor, lit: Tensor) -> Tensor:
    """Return from 0 to 1 how far each pixel is `lit`, significantly above the `floor`, or next to such."""
    floor = floor.clamp_min(1e-12)
    above = ramp(estimate / floor, _ABOVE)
    gain = counts * (((estimate / floor + 0.05) / 1.05).log() - _OVERFIT) - exposure * (estimate - floor)
    near, far = (_window_sums(gain * above * (1 - lit), width) for width in _WINDOWS)
    supported = above * ramp(near, _NEARBY) * ramp(torch.maximum(near, far), _EVIDENCE)
    core = torch.maximum(lit, supported)
    return torch.maximum(core, above * ramp(blur(core, _SKIRT_WIDTH), _SKIRT))


def _floor_with_glow(floor: Tensor, light: Tensor, counts: Tensor, exposure: Tensor, free: Tensor) -> Tensor:
    """Fit the `free` pixels by a floor, starting from `floor`, and by a glow around the structures' `light`.

    Most real things fade out gently. A smooth floor alone would end them at an edge that is not there.
    """
    free_counts, cover = (counts.clamp_min(0) * free)[:, None], (exposure * free)[:, None]
    glows = torch.stack([_window_sums(light, width) for width in _GLOW_WIDTHS], 1)
    glows = glows * 0.1 * total(floor[:, None] * cover) / (total(glows * cover) + 1e-9)
    parts = torch.cat([floor[:, None], glows], 1)

    def ratio() -> Tensor:
        return free_counts / (parts.sum(1, keepdim=True) + 1e-12)

    for sweeps in (1, 2):  # a second sweep undoes the ringing of the first
        for _ in range(_GLOW_ITERATIONS):  # of expectation-maximisation, on the strength of each part
            parts = parts * total(parts * ratio()) / (total(parts * cover) + 1e-6)
        glow = parts[:, 1:].sum(1)
        photons = torch.cat([glow * ratio()[:, 0], glow * cover[:, 0]])
        counted, expected = _window_sums(photons, _GLOW_REACH).chunk(2)
        parts[:, 1:] *= ((counted + _GLOW_PRIOR) / (expected + _GLOW_PRIOR))[:, None]
        share = parts[:, 0] / (parts.sum(1) + 1e-12)
        parts[:, 0] = _floor(counts * share, exposure, free, [_FLOOR_WIDTH] * sweeps)
    return parts.sum(1)


def _floor(counts: Tensor, exposure: Tensor, free: Tensor, sweeps: list[float]) -> Tensor:
    """Fit a smooth rate to the `free` pixels, from coarse to fine, down to each width in `sweeps`."""
    counts, exposure = counts * free, exposure * free
    floor = mean_rate(counts, exposure + 1e-9).expand_as(counts)
    for finest in sweeps:
        for octave in range(math.floor(math.log2(max(counts.shape[1:]) / 3 / finest)), -1, -1):
            width = finest * 2**octave
            # Twice a Gaussian window's sum has the variance of a count.
            sums = 2 * _window_sums(torch.cat([counts, floor * exposure]), width)
            counted, expected = sums.clamp_min(0).chunk(2)
            variances = 4 * ((counted + 0.375).sqrt() - (expected + 0.375).sqrt()).square()
            # Narrow windows are many, so chance reaches higher among them.
            variances = _window_sums(variances, 0.7 * width) / (math.pi * width**2) * (width / 16) ** 0.4
            follow = torch.maximum(ramp(variances, _DETAIL_VARIANCES), expected / (expected + _FLOOR_PHOTONS))
            floor = floor * (1 + follow * ((counted + 1) / (expected + 1) - 1))
    return floor


def _window_sums(values: Tensor, width: float) -> Tensor:
    """Sum `values` under a Gaussian of height 1 around each pixel. Nothing lies beyond the borders."""
    factor = max(1, int(width // 2))
    margin = math.ceil(2 * width / factor)
    padded = F.pad(bin_sum(values, factor), (margin,) * 4)
    area = 2 * math.pi * (width / factor) ** 2
    sums = blur(padded, width / factor)[:, margin:-margin, margin:-margin] * area
    return upscale(sums, factor)[:, : values.shape[1], : values.shape[2]]
