"""Estimating the dark parts of an image without the light beside them.

Near bright things the network expects haze and clutter, and draws some from a few photons. Shown the dark
pixels alone, and only in bins, it finds them as smooth as they are. Tensors are [images, height, width].
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._numerics.resampling import blur, ramp, typical_rate

# Each pair is a soft threshold: nothing passes at the first value, and everything at the second.
_LIT = (0.3, 0.45)  # rate / that around a typical photon, for a pixel to be kept untested
_LIT_AREA = (5.0, 8.0)  # pixels around it that must be as bright; a smaller speck needs evidence
_NOT_DARK = (0.12, 0.21)  # floor / the typical rate, for the estimate to be kept whatever it is
_AMPLE = (1.0, 3.0)  # photons a pixel in the floor, for the same
_GLOWING, _LOWEST_RATE = (2.0, 4.0), 0.01  # floor / its lowest value or that rate, for the same
_ABOVE = (0.7, 2.0)  # rate / floor, for a pixel to be part of a structure
_EVIDENCE = (8.5, 12.5)  # nats over the floor in one window, for the same
_NEARBY = (1.0, 4.0)  # nats of those that must lie in the narrow window
_SKIRT, _SKIRT_WIDTH = (0.07, 0.3), 1.75  # blurred share of structure, for a pixel to be at its foot
_WINDOWS = (1.5, 7.0)  # pixels: for spots, and for faint lines
_OVERFIT = 0.3  # nats a photon that an estimate gains just by having seen it
_SEARCHES = 2  # the second has a floor free of what the first found


def with_floor(
    rate: Tensor, counts: Tensor, exposure: Tensor, fit: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Replace `rate` wherever it is dark and unsupported, by ``fit(counts, exposure)`` on those pixels."""
    typical = typical_rate(counts).view(-1, 1, 1).clamp_min(1e-12)
    lit = ramp(rate / typical, _LIT)
    lit = lit * ramp(_window_sums(lit, 2.0), _LIT_AREA)
    kept = torch.maximum(lit, ramp(blur(lit, _SKIRT_WIDTH), _SKIRT))
    for _ in range(_SEARCHES):
        free = (1 - kept).square() + 1e-6
        floor = fit(counts * free, exposure * free).clamp_min(1e-12)
        kept = _structure(rate, floor, counts, exposure, lit)
    # In a halo the floor falls short beside the kept core, so the two must meet far out, where they agree.
    lowest = floor.amin((1, 2), keepdim=True).clamp_min(_LOWEST_RATE)
    not_dark = [kept, ramp(floor / typical, _NOT_DARK), ramp(floor, _AMPLE), ramp(floor / lowest, _GLOWING)]
    return torch.lerp(floor, rate, torch.stack(not_dark).amax(0))


def _structure(rate: Tensor, floor: Tensor, counts: Tensor, exposure: Tensor, lit: Tensor) -> Tensor:
    """Return from 0 to 1 how far each pixel is `lit`, significantly above the `floor`, or next to such."""
    above = ramp(rate / floor, _ABOVE)
    gain = counts * (((rate / floor + 0.05) / 1.05).log() - _OVERFIT) - exposure * (rate - floor)
    near, far = (_window_sums(gain * above * (1 - lit), width) for width in _WINDOWS)
    core = torch.maximum(lit, above * ramp(near, _NEARBY) * ramp(torch.maximum(near, far), _EVIDENCE))
    return torch.maximum(core, above * ramp(blur(core, _SKIRT_WIDTH), _SKIRT))


def _window_sums(values: Tensor, width: float) -> Tensor:
    """Sum `values` under a Gaussian of height 1 around each pixel."""
    return 2 * math.pi * width**2 * blur(values, width)
