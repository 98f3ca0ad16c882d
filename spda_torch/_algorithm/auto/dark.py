"""Leaving the dark parts of an image to the network.

Weights chosen by squared error hardly notice the dark parts. Patches make blobs of lone photons there, and
filters dig moats beside bright edges. The network was trained to do neither.
"""

import math

import torch
from torch import Tensor

from ..._numerics.resampling import bin_sum, blur, ramp, typical_rate, upscale
from ..outcome import Trials
from ..scene import Scene

# Each pair is a soft threshold: nothing passes at the first value, and everything at the second.
_LIT = (0.12, 0.24)  # the network's rate / that around a typical photon
_SLOPE = (0.3, 0.55)  # the share of a difference from the network that held-out photons show too
_DEVIATIONS = (2.5, 4.0)  # by which they do
_BINNING, _WINDOW = 8, 5.0  # that is judged under a Gaussian of so many bins


def network_in_the_dark(rate: Tensor, network: Tensor, scene: Scene, trials: Trials | None) -> Tensor:
    """Keep `rate` [images, height, width] where it is lit, or where held-out photons prefer it."""
    kept = ramp(network / typical_rate(scene.background).view(-1, 1, 1).clamp_min(1e-12), _LIT)
    if trials is not None:
        kept = torch.maximum(kept, _confirmed(trials, network, scene.exposed, 1 - kept))
    return torch.lerp(network, rate, kept)


def _confirmed(trials: Trials, network: Tensor, exposure: Tensor, dark: Tensor) -> Tensor:
    """Return from 0 to 1 where held-out photons bear out how `trials` differ from the `network`.

    Only the `dark` pixels count. That keeps long, faint or repeated things, which only patches find.
    """
    detail = (trials.estimates - network[:, None]) * dark[:, None]
    agreement = (detail * (trials.held_out - (exposure * network)[:, None])).mean(1)
    power = exposure * detail.mean(1).square()
    variance = exposure * detail.square().mean(1) * network
    sums = blur(bin_sum(torch.cat([agreement, power, variance]), _BINNING), _WINDOW)
    agreement, power, variance = (2 * math.pi * _WINDOW**2 * sums).chunk(3)
    slope, deviations = agreement / (power + 1e-20), agreement / (variance + 1e-30).sqrt()
    share = upscale(ramp(slope, _SLOPE) * ramp(deviations, _DEVIATIONS), _BINNING)
    return share[:, : dark.shape[1], : dark.shape[2]]
