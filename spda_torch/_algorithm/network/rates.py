"""The network's estimate of images of photons."""

from functools import partial
from itertools import cycle

import torch
from torch import Tensor

from ..._numerics.chunks import chunks
from ..._numerics.resampling import bin_sum, mean_rate, scale_to_flux
from .layers import u_net
from .pyramid import Prediction, predict
from .weights import load_weights

_VALUES_A_PIXEL = 32  # in the widest layer and its neighbours
_FLIPS = ((-2, -1), (-1,), (-2,), ())
# What the network makes of pure noise, in variances of a pixel: so much, and so much more for each pixel.
_NOISE_ENERGY, _NOISE_A_PIXEL, _NOISE_BLOCKS = 4.0, 0.002, (16, 64, 512)


def predict_images(counts: Tensor, exposure: Tensor | None) -> Prediction:
    """Run the network on `counts` [images, height, width], and return tensors of that shape."""
    network = partial(u_net, load_weights(counts.device))
    exposure = torch.ones_like(counts) if exposure is None else exposure
    parts = [
        predict(network, counts[part, None], exposure[part, None])
        for part in chunks(len(counts), _VALUES_A_PIXEL * counts[0].numel())
    ]
    return Prediction(*(torch.cat(field)[:, 0] for field in zip(*parts, strict=True)))


def network_rates(stack: Tensor, exposure: Tensor | None) -> Tensor:
    """Estimate each copy of `stack` [images, copies, height, width].

    Each copy is seen flipped in another way, so that their mean has less of the network's own error.
    """

    def flipped(copies: Tensor) -> Tensor:
        turns = zip(copies.unbind(1), cycle(_FLIPS), strict=False)
        return torch.stack([copy.flip(axes) for copy, axes in turns], 1)

    exposure = torch.ones_like(stack) if exposure is None else exposure[:, None].expand_as(stack)
    counts, exposure = (flipped(copies).flatten(0, 1) for copies in (stack, exposure))
    return flipped(_rate(counts, exposure).view_as(stack))


def network_estimate(counts: Tensor, exposure: Tensor | None, others: Tensor | None = None) -> Tensor:
    """Estimate `counts` [images, height, width], with the help of a stack of `others` if given."""
    exposure = torch.ones_like(counts) if exposure is None else exposure
    rate = _rate(counts, exposure)
    return rate if others is None else _flat_if_noise(torch.lerp(rate, others.mean(1), 0.5), counts, exposure)


def _rate(counts: Tensor, exposure: Tensor) -> Tensor:
    return _flat_if_noise(predict_images(counts, exposure).rate, counts, exposure)


def _flat_if_noise(rate: Tensor, counts: Tensor, exposure: Tensor) -> Tensor:
    """Scale `rate` [images, height, width] to the flux, and flatten it if it shows only noise."""
    level, rate = mean_rate(counts, exposure), scale_to_flux(rate, counts, exposure)
    energy = (rate - level).square() * exposure
    allowed = _NOISE_A_PIXEL * level * (level * exposure).clamp_max(1)
    excess = torch.stack([bin_sum(energy - allowed, side).amax((1, 2), True) for side in _NOISE_BLOCKS])
    return torch.where(excess.amax(0) <= _NOISE_ENERGY * level, level, rate)
