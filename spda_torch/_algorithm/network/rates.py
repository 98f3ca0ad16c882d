"""The network's estimate of images of photons."""

import math
from functools import partial

import torch
from torch import Tensor

from ..._numerics.chunks import chunks
from ..._numerics.resampling import bin_sum, mean_rate, scale_to_flux
from .floor import with_floor
from .layers import u_net
from .pyramid import Guide, Prediction, coarse_rate, predict
from .weights import load_weights

_VALUES_A_PIXEL = 32  # in the widest layer and its neighbours
_FLIPS = ((), (-2, -1), (-1,), (-2,))
# What the network makes of pure noise, in variances of a pixel, within blocks of each side.
_NOISE_IN_BLOCKS = {16: 4.0, 64: 12.0, 256: 30.0}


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
        return torch.stack([c.flip(_FLIPS[turn % len(_FLIPS)]) for turn, c in enumerate(copies.unbind(1))], 1)

    exposure = torch.ones_like(stack) if exposure is None else exposure[:, None].expand_as(stack)
    counts, exposure = (flipped(copies).flatten(0, 1) for copies in (stack, exposure))
    rate = _flat_if_noise(predict_images(counts, exposure).rate, counts, exposure)
    return flipped(with_floor(rate, counts, exposure, _from_bins).view_as(stack))


def _from_bins(counts: Tensor, exposure: Tensor) -> Tensor:
    """Estimate the rate [images, height, width] from the coarser scales alone."""
    binned = coarse_rate(partial(u_net, load_weights(counts.device)), counts[:, None], exposure[:, None], 0)
    rate = Guide.of(binned).rate[:, 0, : counts.shape[1], : counts.shape[2]]
    return scale_to_flux(_flat_if_noise(rate, counts, exposure), counts, exposure)


def _flat_if_noise(rate: Tensor, counts: Tensor, exposure: Tensor) -> Tensor:
    """Replace `rate` [images, height, width] by the mean if it shows no more than noise would make it."""
    level = mean_rate(counts, exposure)
    energy = (rate - level).square() * exposure
    worst = [bin_sum(energy, side).amax((1, 2), True) / most for side, most in _NOISE_IN_BLOCKS.items()]
    return torch.where(torch.stack(worst).amax(0) <= level.where(level > 0, math.inf), level, rate)
