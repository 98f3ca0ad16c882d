"""Smoothing the dark parts of an image as widely as their few photons call for.

Weights chosen by squared error hardly notice the dark parts. Lone photons there become blobs, and the
filter digs moats beside bright edges. So the estimate is kept only where it is bright, or where the photons
support it. The rest is replaced by a smooth floor, fitted to those pixels alone so that no light leaks in.
"""

import torch
from torch import Tensor

from ..._numerics.resampling import blur, ramp, typical_rate
from ..outcome import Trials
from .floor import floor_with_glow, plain_glow, refit_floor, window_sums

# Each pair is a soft threshold: nothing passes at the first value, and everything at the second.
_BRIGHT = (0.3, 0.45)  # estimate / the rate around a typical photon, for a pixel to be kept untested
_LIT_AREA = (5.0, 8.0)  # pixels around it that must be as bright; a smaller speck needs evidence
_NOT_DARK = (0.12, 0.21)  # local mean / that rate, for the estimate to be kept whatever it is
_PLATEAU = (3.0, 4.5)  # floor / the lowest floor, for a part to count as lit
_PLATEAU_RATE = 0.015  # stands in for a lower floor than this, as lone photons still show on such a plateau
_DARKEST_WIDTH, _DARKEST_PRIOR = 16.0, 2.0  # pixels and spare photons of a window that may be lower still
_ABOVE = (0.7, 2.0)  # estimate / floor, for a pixel to be part of a structure
_EVIDENCE = (8.5, 12.5)  # nats over the floor in one window, for the same
_NEARBY = (1.0, 4.0)  # nats of those that must lie in the narrow window
_SKIRT = (0.07, 0.3)  # blurred share of structure, for a pixel to be at its foot
_SKIRT_WIDTH = 1.75
_WINDOWS = (1.5, 7.0)  # pixels: for spots, and for faint lines
_OVERFIT = 0.3  # nats a photon that an estimate gains just by having seen it
_CONFIRM_WIDTH = 40.0
_CONFIRM_SLOPE = (0.3, 0.55)  # the share of the detail that held-out photons show too
_CONFIRM_DEVIATIONS = (2.5, 4.0)
_SEARCHES = 2  # the second has a floor free of what the first found
_SEARCH_WIDTH = 32.0  # the finest detail in the floor while searching


def smooth_dark(estimate: Tensor, counts: Tensor, exposure: Tensor, trials: Trials | None = None) -> Tensor:
    """Return `estimate` [images, height, width] with a smooth floor wherever it is dark and unsupported."""
    typical = typical_rate(counts).view(-1, 1, 1).clamp_min(1e-12)
    lit = ramp(estimate / typical, _BRIGHT)
    lit = lit * ramp(window_sums(lit, 2.0), _LIT_AREA)
    structure, floor = _search(estimate, counts, exposure, lit)
    light, area = window_sums(torch.cat([estimate * (1 - structure), 1 - structure]), _WINDOWS[1]).chunk(2)
    # What is kept anyway is not fitted, or the filled centre of a shell would pass for a glow around it.
    kept = torch.maximum(structure, ramp(light / (area + 1e-6) / typical, _NOT_DARK))
    floor = floor_with_glow(floor, estimate * structure, counts, exposure, 1 - kept)
    kept = torch.maximum(kept, ramp(floor / typical, _NOT_DARK))
    if trials is not None:
        kept = torch.maximum(kept, _confirmed(trials, floor, exposure, 1 - kept))
    return torch.lerp(floor, estimate, kept)


def _search(estimate: Tensor, counts: Tensor, exposure: Tensor, lit: Tensor) -> tuple[Tensor, Tensor]:
    """Return from 0 to 1 where `estimate` stands above a floor and the glow of what is `lit`, and that floor.

    Against a floor alone, the high places of a halo would be kept and the rest lowered, leaving a ragged rim.
    """
    structure, (floor, glow) = lit, plain_glow(estimate * lit, counts, exposure, 1 - lit)
    # Where a dim cell fills most of the image, the floor is too wide to fall to the dark around it.
    photons, area = window_sums(torch.cat([counts, exposure]), _DARKEST_WIDTH).chunk(2)
    local = (photons.clamp_min(0) + _DARKEST_PRIOR) / (area + 1e-9)
    for _ in range(_SEARCHES):
        floor = refit_floor(floor, glow, counts, exposure, 1 - structure, [_SEARCH_WIDTH])
        lowest = torch.minimum(floor, local).amin((1, 2), keepdim=True).clamp_min(_PLATEAU_RATE)
        lit = torch.maximum(lit, ramp(torch.minimum(floor, estimate) / lowest, _PLATEAU))
        structure = _structure(estimate, floor + glow, counts, exposure, lit)
    return structure, floor


def _confirmed(trials: Trials, floor: Tensor, exposure: Tensor, free: Tensor) -> Tensor:
    """Return from 0 to 1 where held-out photons bear out the detail that `trials` have among `free` pixels.

    That finds long, faint things, which no one window could.
    """
    detail = (trials.estimates - floor[:, None]) * free[:, None]
    agreement = (detail * (trials.held_out - (exposure * floor)[:, None])).mean(1)
    power = exposure * detail.square().mean(1)
    sums = window_sums(torch.cat([agreement, power, power * floor]), _CONFIRM_WIDTH)
    agreement, power, variance = sums.chunk(3)
    slope, deviations = agreement / (power + 1e-20), agreement / (variance + 1e-30).sqrt()
    return ramp(slope, _CONFIRM_SLOPE) * ramp(deviations, _CONFIRM_DEVIATIONS)


def _structure(estimate: Tensor, floor: Tensor, counts: Tensor, exposure: Tensor, lit: Tensor) -> Tensor:
    """Return from 0 to 1 how far each pixel is `lit`, significantly above the `floor`, or next to such."""
    floor = floor.clamp_min(1e-12)
    above = ramp(estimate / floor, _ABOVE)
    gain = counts * (((estimate / floor + 0.05) / 1.05).log() - _OVERFIT) - exposure * (estimate - floor)
    near, far = (window_sums(gain * above * (1 - lit), width) for width in _WINDOWS)
    supported = above * ramp(near, _NEARBY) * ramp(torch.maximum(near, far), _EVIDENCE)
    core = torch.maximum(lit, supported)
    return torch.maximum(core, above * ramp(blur(core, _SKIRT_WIDTH), _SKIRT))
