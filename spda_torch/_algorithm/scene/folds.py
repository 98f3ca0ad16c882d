"""Splitting photons into independent folds, and scoring estimates on the fold that they did not see."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .scene import Scene

_LEAST_RATE = 1e-3  # of the mean: an estimate of zero would call a held-out photon impossible


class Folds(NamedTuple):
    """Stacks [images, folds, height, width]."""

    photons: Tensor  # each fold's own, the sources' among them
    held_out: Tensor  # the background's among those, scaled up to stand for the whole image
    training: Tensor  # the background's photons outside the fold

    @classmethod
    def deal(cls, scene: Scene, count: int, seed: int) -> "Folds":
        photons = thin(scene.counts, count, seed)
        own = photons if scene.sources is None else photons * scene.sources.background_share[:, None]
        return cls(photons, count * own, scene.background[:, None] - own)

    @property
    def rescale(self) -> float:
        """The factor from the training photons to all of them."""
        return self.photons.shape[1] / (self.photons.shape[1] - 1)


def held_out_gain(rates: Tensor, held_out: Tensor, scene: Scene, folds: int) -> list[float | None]:
    """Return each image's log-likelihood a photon of `held_out` above that under a flat image, if it has any.

    `held_out` [images, some folds, height, width] are among the `folds` parts of the scene's photons.
    `rates`, of the same shape, are estimates of the whole background, each made without its fold.
    """
    if scene.sources is not None:
        rates = rates + scene.sources.rate[:, None]
    exposure, held_out = scene.exposed[:, None].double(), held_out.double()
    photons = held_out.sum((2, 3), keepdim=True)
    others = scene.counts.double().sum((1, 2)).view(-1, 1, 1, 1) - photons
    flat = (others / (folds - 1) / exposure.sum((2, 3), keepdim=True)).clamp_min(1e-30)
    rates = torch.maximum(rates / folds, _LEAST_RATE * flat)
    gain = held_out * (rates / flat).log() - exposure * (rates - flat)
    gains = (gain.sum((1, 2, 3)) / photons.sum((1, 2, 3))).tolist()
    return [gain if abs(gain) < torch.inf else None for gain in gains]


def thin(counts: Tensor, folds: int, seed: int) -> Tensor:
    """Deal the photons of `counts` [images, height, width] at random: [images, folds, height, width].

    The folds sum to the counts and, for Poisson counts, are independent. A value that is not a whole
    count is rounded at random, without bias, and what that leaves over is shared equally: the folds
    are then uncorrelated as long as the variance equals the mean. The draws are made on the host and
    anew for each image, so that they depend on neither the device nor the batch.
    """
    dealt = []
    for image in counts.cpu().double().numpy():
        random = np.random.default_rng(seed)
        whole = np.floor(image.clip(0, None) + random.random(image.shape)).astype(np.int64)
        shares = random.multinomial(whole, np.full(folds, 1 / folds)) + (image - whole)[..., None] / folds
        dealt.append(np.moveaxis(shares, -1, 0))
    return torch.from_numpy(np.stack(dealt)).to(counts).contiguous()
