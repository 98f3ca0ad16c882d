"""What stands out of the floor of an image. Tensors are [images, height, width]."""

import math

import torch
from torch import Tensor

from ..._numerics.resampling import blur, ramp, window_sums

# Each pair is a soft threshold: nothing passes at the first value, and everything at the second.
_LIT = (0.15, 0.3)  # rate / that around a typical photon, for a pixel to be kept untested
_OVER_SKY = (1.7, 2.9)  # rate / the sky's, for the same; a limit at the sky's own level would sort its noise
_SKY_STEP, _OVER_DARKEST = 3, 4.0  # pixels between samples; the most that a sky lies over its darkest place
_LIT_WIDTH, _LIT_AREA = 3.9, (22.0, 32.0)  # so many pixels around it must be too; a speck needs evidence
_LIT_NATS = (3.0, 6.0)  # and they must differ from the sky by more than a few photons
_WIDE_NATS = 0.02  # that each of them brings in any case, so that what is wide is lit however faint
_ABOVE = (0.7, 2.0)  # rate / floor, for a pixel to be part of a structure
_EVIDENCE = (8.5, 12.5)  # nats over the floor in one window, for the same
_NEARBY = (1.0, 4.0)  # nats of those that must lie in the narrow window
_SKIRT, _SKIRT_WIDTH = (0.07, 0.3), 1.75  # blurred share of structure, for a pixel to be at its foot
_NARROW, _WIDE = 1.5, 7.0  # pixels, of the windows for spots and for faint lines
_GRAIN = 0.7  # pixels: finer detail may be the photons themselves, which are no evidence for it
_OVERFIT = 0.3  # nats a photon that an estimate gains just by having seen it
_MOST_RISE = 0.5  # of the floor; a higher peak is cut down to this
_BUSY_WIDTH, _BUSY = 10.0, (0.1, 0.2)  # unless this share of the pixels around it are such peaks too
_STRONG_NATS = (5.0, 10.0)  # or it differs so much from the floor
_FAINT_NATS = (1.0, 3.0)  # what the network makes of the noise in a level sky differs less than this


def find_lit(rate: Tensor, typical: Tensor) -> Tensor:
    """Return from 0 to 1 how far each pixel is part of something that is plainly bright."""
    sky = _sky(rate)
    lit = torch.minimum(ramp(rate / typical, _LIT), ramp(rate / sky, _OVER_SKY))
    lit = lit * ramp(window_sums(lit, _LIT_WIDTH), _LIT_AREA)
    # The exposure is left out, or a poorly exposed part of something bright would sink to the sky.
    nats = window_sums(lit * (_nats_apart(rate, sky) + _WIDE_NATS), _WIDE)
    return lit * ramp(nats, _LIT_NATS)


def _sky(rate: Tensor) -> Tensor:
    """Return the lower quartile of each image [images, 1, 1], or less if some part is far darker still."""
    sample = rate[:, ::_SKY_STEP, ::_SKY_STEP]
    quartile = sample.flatten(1).sort(1).values[:, sample[0].numel() // 4]
    darkest = blur(sample, 1.0).amin((1, 2))
    return torch.minimum(quartile, _OVER_DARKEST * darkest).clamp_min(1e-12).view(-1, 1, 1)


def find_structure(rate: Tensor, floor: Tensor, counts: Tensor, exposure: Tensor, lit: Tensor) -> Tensor:
    """Return from 0 to 1 how far each pixel is `lit`, significantly above the `floor`, or next to such."""
    above = ramp(rate / floor, _ABOVE)
    rate = blur(rate, _GRAIN)
    gain = counts * (((rate / floor + 0.05) / 1.05).log() - _OVERFIT) - exposure * (rate - floor)
    near, far = (window_sums(gain * above * (1 - lit), width) for width in (_NARROW, _WIDE))
    core = torch.maximum(lit, above * ramp(near, _NEARBY) * ramp(torch.maximum(near, far), _EVIDENCE))
    return with_skirt(core, above)


def with_skirt(core: Tensor, among: Tensor | float = 1.0) -> Tensor:
    """Widen `core` by those of the pixels `among` that lie at its foot."""
    return torch.maximum(core, among * ramp(blur(core, _SKIRT_WIDTH), _SKIRT))


def find_texture(rate: Tensor, floor: Tensor, plain: Tensor, exposure: Tensor, level: Tensor) -> Tensor:
    """Return how much of `rate` to keep over a `floor` that is not dark, where no structure was found.

    That is all but lone peaks or, if the photons show the `plain` floor to be a `level` sky, only what
    stands out of it.
    """
    nats = window_sums(exposure * _nats_apart(rate, plain), _WIDE)
    modest = (_MOST_RISE * floor / (rate - floor).clamp_min(1e-12)).clamp_max(1)
    peaks = window_sums((modest < 1).to(rate.dtype), _BUSY_WIDTH) / (2 * math.pi * _BUSY_WIDTH**2)
    texture = ~level * torch.maximum(modest, ramp(peaks, _BUSY))
    return torch.stack([texture, modest * ramp(nats, _FAINT_NATS), ramp(nats, _STRONG_NATS)]).amax(0)


def _nats_apart(rate: Tensor, floor: Tensor) -> Tensor:
    """Return about what the photons of each pixel would say against `floor`, if `rate` were true."""
    return 2 * (rate.clamp_min(0).sqrt() - floor.sqrt()).square()
