"""Bounds on each pixel's true rate, from the error that the network expects of itself."""

import math

import torch
from torch import Tensor

from .rates import predict_images

LEVELS = (0.5, 0.99)
"""The probabilities for which intervals were seen to cover."""

_WIDENING = 1.12  # of the network's own spread, since real scenes surprise it more than generated ones
_HIDDEN, _HIDDEN_RATE = 0.2, 0.15  # for texture that so few photons a pixel cannot show
_DISAGREEMENT = 0.3  # share of an estimate's distance from the network's that counts as spread too


def bounds(estimate: Tensor, photons: Tensor, exposure: Tensor | None, level: float) -> tuple[Tensor, Tensor]:
    """Return the lower and upper ends of the interval around `estimate`. All are [images, height, width].

    Errors in the square root of the rate follow a logistic law. On that scale a true rate of zero is within
    reach, as it never is on a logarithmic one.
    """
    network, root = predict_images(photons, exposure), estimate.clamp_min(0).sqrt()
    spread = torch.hypot(_WIDENING * network.spread, _DISAGREEMENT * (root - network.rate.sqrt()))
    spread = torch.hypot(spread, _HIDDEN * estimate / (1 + (estimate / _HIDDEN_RATE).square()))
    half_width = spread * math.log((1 + level) / (1 - level))
    lower, upper = (root - half_width).clamp_min(0).square(), (root + half_width).square()
    return torch.minimum(lower, estimate), torch.maximum(upper, estimate)
