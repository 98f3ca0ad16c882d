"""Estimating a rate from coarse to fine, with the same network at each scale.

Sums of Poisson counts are Poisson counts. So the network first sees 16x16 sums, then 4x4 sums, then the
pixels, each time as deviations from the coarser estimate. That lets a small network average a faint sky over
hundreds of pixels, and makes any brightness look alike. Tensors are [images, 1, height, width].
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .layers import STRIDE

Network = Callable[[Tensor], Tensor]
"""`layers.u_net` with its weights."""

FACTOR = 4
"""The side of a bin, in pixels of the next finer scale."""

_BINNINGS = 2
_LEAST_RATE = 1e-6  # photons a pixel, so that an empty sky has a logarithm
_SOME, _MANY = 8.0, 40.0  # photons a pixel, from which smoothed and raw counts are worth mixing in
_LARGEST_OUTPUT = 15.0  # of those that become exponents


class Prediction(NamedTuple):
    rate: Tensor
    spread: Tensor  # the scale of a logistic law for the error in the square root of the rate


class Guide(NamedTuple):
    """What the coarser scale found, on the pixels of the finer one."""

    rate: Tensor
    darkest: Tensor  # among the bins around; bins that straddle a bright edge overstate the dark beside it
    wide: Tensor  # a blur of it, against which edges and lines show whole

    @classmethod
    def of(cls, binned_rate: Tensor) -> "Guide":
        rate = binned_rate / FACTOR**2 + _LEAST_RATE
        wide = _smooth(rate, torch.ones_like(rate), rate)
        levels = torch.cat([rate, -F.max_pool2d(-rate, 3, 1, 1), wide], 1).log()
        return cls(*F.interpolate(levels, scale_factor=FACTOR, mode="bilinear").exp().split(1, 1))


def predict(network: Network, counts: Tensor, exposure: Tensor, binnings: int = 0) -> Prediction:
    """Estimate the rate behind `counts`, which have been binned `binnings` times already."""
    guide = Guide.of(coarse_rate(network, counts, exposure, binnings))
    return refine(network, counts, exposure, guide, binned=binnings > 0)


def coarse_rate(network: Network, counts: Tensor, exposure: Tensor, binnings: int) -> Tensor:
    """Estimate the rate of the next coarser scale. Beyond the network's last, a blur does."""
    sums, exposed = bin_by_factor(counts), bin_by_factor(exposure) / FACTOR**2
    if binnings < _BINNINGS:
        return predict(network, sums, exposed, binnings + 1).rate
    mean = sums.sum((2, 3), True).clamp_min(0) / exposed.sum((2, 3), True).clamp_min(1e-20)
    return _smooth(sums, exposed, mean)


def bin_by_factor(images: Tensor) -> Tensor:
    """Sum blocks of `FACTOR` pixels a side; those at the far borders may be partial."""
    height, width = images.shape[2:]
    return F.avg_pool2d(F.pad(images, (0, -width % FACTOR, 0, -height % FACTOR)), FACTOR, divisor_override=1)


def refine(network: Network, counts: Tensor, exposure: Tensor, guide: Guide, binned: bool) -> Prediction:
    """Improve on `guide` at the scale of `counts`.

    The network mixes five plain estimates, and corrects the mix by a factor that shrinks with the noise.
    So it never has to reproduce a bright pixel, or a flat sky, to many digits.
    """
    height, width = counts.shape[2:]
    guide = Guide(*(plane[..., :height, :width] for plane in guide))
    smooth = _smooth(counts, exposure, guide.rate)
    features = _features(counts, exposure, guide, smooth, binned)
    outputs = network(F.pad(features, (0, -width % STRIDE, 0, -height % STRIDE)))[..., :height, :width]
    factor, spread, to_guide, to_darkest, to_smooth, to_own = outputs.split(1, 1)

    # Each of these sets in only at high contrast or with many photons. Offered everywhere, they are so easy a
    # start that the network never learns to draw edges itself.
    falls = (2 * to_guide).sigmoid() * _if_large(guide.rate / guide.wide)
    falls = falls + (2 * to_darkest - 2).sigmoid() * _if_large(guide.darkest / guide.rate)
    photons = (torch.maximum(guide.rate, smooth) * exposure).square()
    mix = torch.lerp(
        guide.wide * falls.exp(), smooth, (2 * to_smooth).sigmoid() * photons / (photons + _SOME**2)
    )
    own = counts.clamp_min(0) / exposure.clamp_min(1e-6)
    mix = torch.lerp(mix, own, (3 * to_own - 1).sigmoid() * photons / (photons + _MANY**2))
    rate = mix * (0.5 * _limited(factor) * (1 + mix.detach() / 4).rsqrt()).exp()
    level = rate.detach() + _LEAST_RATE
    return Prediction(rate, 0.1 * _limited(spread).exp() * (level / (1 + level)).sqrt())


def _if_large(ratio: Tensor) -> Tensor:
    """Return the logarithm of `ratio`, faded out where it is under about 1."""
    log = ratio.log()
    return log * (1 - (-log.square()).exp())


def _limited(exponent: Tensor) -> Tensor:
    return exponent * (1 + (exponent / _LARGEST_OUTPUT).square()).rsqrt()


def _smooth(counts: Tensor, exposure: Tensor, fallback: Tensor) -> Tensor:
    """Return the rate over about a pixel around, or `fallback` where nothing is exposed."""
    sums = torch.cat([counts, exposure], 1)
    for _ in range(2):
        sums = F.pad(sums, (1, 1, 1, 1))
        sums = sums[..., :-2] + sums[..., 1:-1] + sums[..., 2:]
        sums = sums[..., :-2, :] + sums[..., 1:-1, :] + sums[..., 2:, :]
    return (sums[:, :1].clamp_min(0) + 0.01 * fallback) / (sums[:, 1:] + 0.01)


def _features(counts: Tensor, exposure: Tensor, guide: Guide, smooth: Tensor, binned: bool) -> Tensor:
    """Describe the counts in numbers of about unit size, whatever their brightness."""

    def deviation(rate: Tensor, least: float) -> Tensor:
        expected = exposure * rate
        return 4 * _compress((counts - expected) * (expected + least).rsqrt() / 4)

    planes = [
        deviation(guide.wide, 0.02),
        deviation(guide.rate, 0.1) / 2,
        deviation(smooth, 0.5) / 2,
        guide.rate.log() / 3,
        _compress(2 * (guide.rate / guide.wide).log() * (1 + guide.rate).sqrt()),
        _compress((guide.rate / guide.darkest).log()),
        2 * (exposure - 1) / (exposure + 1),
        torch.full_like(counts, -0.5 if binned else 0.5),
    ]
    return torch.cat(planes, 1)


def _compress(values: Tensor) -> Tensor:
    """Leave small values nearly as they are, and let large ones grow as their logarithm."""
    return torch.copysign((values.abs() + (values.square() + 1).sqrt()).log(), values)
