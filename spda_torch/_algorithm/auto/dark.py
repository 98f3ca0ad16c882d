"""Giving the dark parts of an image a smooth floor, unless held-out photons object.

Weights chosen by squared error hardly notice the dark parts. Patches make blobs of lone photons there,
filters dig moats beside bright edges, and the network draws haze.
"""

import math

import torch
from torch import Tensor

from ..._numerics.resampling import bin_sum, blur, local_maximum, ramp, upscale
from ..network.rates import floor_under
from ..outcome import Trials
from ..scene import Scene

# Each pair is a soft threshold: nothing passes at the first value, and everything at the second.
_SLOPE = (0.3, 0.55)  # the share of a difference from the floor that held-out photons show too
_DEVIATIONS = (2.5, 4.0)  # by which they do
_EDGE, _DETAIL = 1, 5.0  # pixels: left out beside what is lit, and over which the floor is smoothed
_BINNING, _WINDOW = 8, 5.0  # that is judged under a Gaussian of so many bins


def smooth_dark(rate: Tensor, scene: Scene, trials: Trials | None = None) -> Tensor:
    """Keep `rate` [images, height, width] where it is lit, supported, or preferred by held-out photons."""
    floor, kept, doubt = floor_under(rate, scene.background, scene.exposed)
    if trials is not None:
        dark = 1 - local_maximum(kept, _EDGE)  # errors at a bright edge would outweigh all the rest
        # Detail in the network's floor has seen the held-out photons, and would explain them away.
        smooth = blur(floor.log(), _DETAIL).exp()
        kept = torch.maximum(kept, _confirmed(trials, floor.lerp(smooth, doubt), scene.exposed, dark))
    return torch.lerp(floor, rate, kept)


def _confirmed(trials: Trials, floor: Tensor, exposure: Tensor, dark: Tensor) -> Tensor:
    """Return from 0 to 1 where held-out photons bear out how `trials` differ from the `floor`.

    Only the `dark` pixels count. That keeps long, faint or repeated things, which only patches find.
    """
    detail = (trials.estimates - floor[:, None]) * dark[:, None]
    agreement = (detail * (trials.held_out - (exposure * floor)[:, None])).mean(1)
    power = exposure * detail.mean(1).square()
    # A chance photon where the detail is high counts for far more than a Gaussian law allows.
    variance = exposure * detail.square().mean(1) * (floor + detail.mean(1).clamp_min(0) / 3)
    sums = blur(bin_sum(torch.cat([agreement, power, variance]), _BINNING), _WINDOW)
    agreement, power, variance = (2 * math.pi * _WINDOW**2 * sums).chunk(3)
    slope, deviations = agreement / (power + 1e-20), agreement / (variance + 1e-30).sqrt()
    share = upscale(ramp(slope, _SLOPE) * ramp(deviations, _DEVIATIONS), _BINNING)
    return share[:, : dark.shape[1], : dark.shape[2]]
