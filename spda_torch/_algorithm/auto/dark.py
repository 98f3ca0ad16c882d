"""Leaving the dark parts of an image to the network.

Weights chosen by squared error hardly notice the dark parts. Patches make blobs of lone photons there, and
filters dig moats beside bright edges. The network was trained to do neither.
"""

import math

import torch
from torch import Tensor

from ..._numerics.resampling import bin_sum, blur, local_maximum, ramp, typical_rate, upscale
from ..network.rates import floored
from ..outcome import Trials
from ..scene import Scene

# Each pair is a soft threshold: nothing passes at the first value, and everything at the second.
_LIT = (0.12, 0.24)  # the network's rate / that around a typical photon
_SLOPE = (0.3, 0.55)  # the share of a difference from the network that held-out photons show too
_DEVIATIONS = (2.5, 4.0)  # by which they do
_EDGE, _DETAIL = 3, 5.0  # pixels: left out beside what is lit, and over which the network is smoothed
_BINNING, _WINDOW = 8, 5.0  # that is judged under a Gaussian of so many bins


def network_in_the_dark(rate: Tensor, network: Tensor, scene: Scene, trials: Trials | None) -> Tensor:
    """Keep `rate` [images, height, width] where it is lit, or where held-out photons prefer it."""
    network, doubt = floored(network, scene.background, scene.exposed)
    typical = typical_rate(scene.background).view(-1, 1, 1).clamp_min(1e-12)
    kept = ramp(network / typical, _LIT)
    if trials is not None:
        # Errors at a bright edge would outweigh all the rest.
        dark = 1 - local_maximum(ramp(torch.maximum(rate, network) / typical, _LIT), _EDGE)
        # Detail that the network drew has seen the held-out photons, and would explain them away.
        smooth = (blur(dark * (network + 1e-12).log(), _DETAIL) / blur(dark, _DETAIL).clamp_min(1e-6)).exp()
        kept = torch.maximum(kept, _confirmed(trials, network.lerp(smooth, doubt), scene.exposed, dark))
    return torch.lerp(network, rate, kept)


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
