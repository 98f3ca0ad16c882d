"""Giving the dark parts of an image a smooth floor, unless held-out photons object.

Weights chosen by squared error hardly notice the dark parts. Patches make blobs of lone photons there,
filters dig moats beside bright edges, and the network draws haze.
"""

import math
from functools import cache

import torch
from torch import Tensor

from ..._numerics.resampling import blur, local_maximum, ramp, window_sums
from ..network.rates import network_estimate
from ..outcome import Trials
from ..scene import Scene
from .floor import fit_floor

_EVIDENCE, _WINDOW = (4.0, 7.0), 40.0  # nats for none and for all of the detail to stand; pixels
_SPOT_WIDTH, _SPOT_EVIDENCE = 4.0, 1.5  # a spot counts for no more, or it would vouch for the noise around it
_EDGE, _DETAIL = 1, 5.0  # pixels: left out beside what is lit, and over which the floor is smoothed


def smooth_dark(rate: Tensor, scene: Scene, trials: Trials | None, first: Tensor | None = None) -> Tensor:
    """Keep `rate` [images, height, width] where it is lit, supported, or preferred by held-out photons.

    `first` is the network's estimate, if that is at hand.
    """
    counts, exposure = scene.background, scene.exposed
    network = cache(lambda: network_estimate(counts, exposure) if first is None else first)
    floor, kept = fit_floor(rate, counts, exposure, network)
    if trials is not None:
        dark = 1 - local_maximum(kept, _EDGE)  # errors at a bright edge would outweigh all the rest
        # Any detail in the floor has seen the held-out photons, and would explain them away.
        kept = torch.maximum(kept, _confirmed(trials, blur(floor.log(), _DETAIL).exp(), exposure, dark))
    return torch.lerp(floor, rate, kept)


def _confirmed(trials: Trials, floor: Tensor, exposure: Tensor, dark: Tensor) -> Tensor:
    """Return from 0 to 1 where held-out photons bear out how `trials` differ from the `floor`.

    Only the `dark` pixels count. That keeps long, faint or repeated things, which only patches find.
    """
    floor = floor[:, None]
    # Half of the difference is put to the test, so that one photon on black cannot refute it.
    detail = (trials.estimates.clamp_min(0) - floor) * dark[:, None] / 2
    gain = trials.held_out * (detail / floor).log1p() - exposure[:, None] * detail
    spots = window_sums(gain.mean(1), _SPOT_WIDTH).clamp_max(_SPOT_EVIDENCE) / (2 * math.pi * _SPOT_WIDTH**2)
    return ramp(window_sums(spots, _WINDOW), _EVIDENCE)
