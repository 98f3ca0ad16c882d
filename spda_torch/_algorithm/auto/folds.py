"""Splitting photons into independent folds, and scoring estimates on the fold that they did not see."""

import numpy as np
import torch
from torch import Tensor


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


def held_out_gain(rates: Tensor, held: Tensor, counts: Tensor, exposure: Tensor, folds: int) -> Tensor:
    """Return the log-likelihood a photon [images] of `held` under `rates`, less that under a flat image.

    `held` [images, some folds, height, width] are among the `folds` parts of `counts`. `rates`, of the
    same shape, are for all the photons, each estimated without its fold.
    """
    exposure, held = exposure[:, None].double(), held.double()
    photons = held.sum((2, 3), keepdim=True)
    flat = (
        (counts.double().sum((1, 2)).view(-1, 1, 1, 1) - photons)
        / (folds - 1)
        / exposure.sum((2, 3), keepdim=True)
    )
    flat = flat.clamp_min(1e-30)
    rates = torch.maximum(rates / folds, 1e-3 * flat)
    gain = held * (rates / flat).log() - exposure * (rates - flat)
    return gain.sum((1, 2, 3)) / photons.sum((1, 2, 3))
