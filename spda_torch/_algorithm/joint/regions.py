"""Dividing a cube into regions, each of which has one profile along the axis: a material, or a lifetime.

The model is a mixture of multinomial profiles under a Potts prior, fitted by mean-field iterations. Unlike
a blur, it lets a pixel borrow photons from its whole region and none from across the border.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import blur

_FIRST_WIDTH = 2.0  # pixels, of the blur whose profiles give the first division
_MEANS_ITERATIONS = 3
_FITS, _SWEEPS = 3, 3  # of the profiles, and of the borders after each
_EVIDENCE_WIDTH, _EVIDENCE = 0.6, 2.5  # the blur of a pixel's log-likelihood, and its weight
_NEIGHBOUR_WIDTH, _NEIGHBOURS = 1.6, 9.0  # the same for the vote of its neighbours
_BRIGHTNESS_WIDTH = 3.0  # pixels, over which a region's brightness is taken as even
_BRIGHTNESS = 0.7  # the weight of that evidence, which texture makes less sure than the profile's
_PRIOR = 1.0  # photons in each plane, by which a region leans to the common profile


class Division(NamedTuple):
    shares: Tensor  # [regions, height, width], which sum to one
    profiles: Tensor  # [regions, planes], relative to the planes' levels


def leading_profiles(values: Tensor, rank: int) -> Tensor:
    """Return the principal axes [rank, planes] of the pixels of `values` [planes, height, width]."""
    pixels = values.flatten(1).double()
    return torch.linalg.eigh(pixels @ pixels.T)[1].flip(1)[:, :rank].T.to(values.dtype)


def divide(counts: Tensor, weights: Tensor, numbers: tuple[int, ...]) -> dict[int, Division]:
    """Divide `counts` [planes, height, width] into each of the `numbers` of regions.

    `weights`, of the same shape, are the counts that a relative rate of 1 would give.
    """
    counts = counts.clamp_min(0)
    common = weights / weights.sum(0).clamp_min(1e-20)
    features, photons = _features(counts, common, max(numbers))
    shares, divisions = torch.ones_like(photons)[None], {}
    for number in range(2, max(numbers) + 1):
        shares = _split_widest(features, photons, shares)
        if number in numbers:
            divisions[number] = _refine(shares.view(-1, *counts.shape[1:]), counts, common, weights.sum(0))
    return divisions


def _features(counts: Tensor, common: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Return how the blurred profiles differ from the `common` one [rank, pixels], and their photons."""
    totals = counts.sum(0)
    photons = blur(totals[None], _FIRST_WIDTH)[0] + 0.01 * totals.mean() + 1e-12
    noise = (photons * common.mean((1, 2), keepdim=True)).sqrt().clamp_min(1e-12)
    residual = blur(counts - totals * common, _FIRST_WIDTH) / noise
    features = torch.tensordot(leading_profiles(residual, rank), residual, 1) / photons.sqrt()
    return features.flatten(1), photons.flatten()


def _split_widest(features: Tensor, photons: Tensor, shares: Tensor) -> Tensor:
    """Halve the most varied of the clusters `shares` [clusters, pixels], and settle them by k-means."""

    def centres(shares: Tensor) -> Tensor:
        return (shares * photons) @ features.T / (shares @ photons).clamp_min(1e-20)[:, None]

    offsets = features - centres(shares)[..., None]
    spreads, axes = torch.linalg.eigh(((offsets * (shares * photons)[:, None]) @ offsets.mT).double())
    widest = spreads[:, -1].argmax()
    half = shares[widest] * (axes[widest, :, -1].to(features.dtype) @ offsets[widest] > 0)
    shares = torch.cat([shares.index_add(0, widest[None], -half[None]), half[None]])
    for _ in range(_MEANS_ITERATIONS):
        means = centres(shares)
        nearest = (means.square().sum(1) - 2 * features.T @ means.T).argmin(1)
        shares = F.one_hot(nearest, len(shares)).T.to(features.dtype)
    return shares


def _refine(shares: Tensor, counts: Tensor, common: Tensor, exposure: Tensor) -> Division:
    """Fit the regions' profiles and their borders in turn. `exposure` is [height, width]."""
    totals = counts.sum(0)
    pooled = torch.stack([counts, totals * common]).flatten(2)

    def fit(shares: Tensor) -> Tensor:
        counted, expected = shares.flatten(1) @ pooled.mT + _PRIOR
        return counted / expected

    for _ in range(_FITS):
        profiles = fit(shares)
        likelihood = torch.tensordot(profiles.log(), counts, 1)
        likelihood -= torch.xlogy(totals, torch.tensordot(profiles, common, 1).clamp_min(1e-20))
        near = shares + 1e-3  # so that a region that is absent has the brightness of those that are there
        counted, exposed = (blur(near * image, _BRIGHTNESS_WIDTH) for image in (totals, exposure))
        bright = exposure * counted / exposed.clamp_min(1e-20)
        likelihood += _BRIGHTNESS * (totals * bright.clamp_min(1e-20).log() - bright)
        evidence = _EVIDENCE * blur(likelihood, _EVIDENCE_WIDTH)
        for _ in range(_SWEEPS):
            shares = torch.softmax(evidence + _NEIGHBOURS * blur(shares, _NEIGHBOUR_WIDTH), 0)
    return Division(shares, fit(shares))
