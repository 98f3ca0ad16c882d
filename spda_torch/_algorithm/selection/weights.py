"""Weights for candidate estimates, chosen on held-out photons.

Each candidate is run once without each fold, and its runs are averaged. A run is independent of its
fold, so their product estimates the run's product with the true image without bias. The squared
error of any mix of the averages is therefore known up to a constant, and is quadratic in the weights.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from scipy.optimize import nnls
from torch import Tensor

from ..._numerics.chunks import ALIGNED, chunks, joined, product
from ..._numerics.newton import pair_products
from ..._numerics.resampling import for_each, local_rate, mean_rate

BANDS = 7
_BAND_BLUR = 3.0  # pixels over which brightness is measured
_BAND_PRIOR = 2.0  # photons added to each neighbourhood, so that chance clusters and gaps change no band
_BAND_RATIO = 4.0  # of the brightness of one band to the last
_MEAN_BAND = 2  # the band at the image's mean brightness
_BORROWED_PHOTONS = 300.0  # how strongly each band leans on its neighbours
_LEAST_WEIGHT = 0.02
_ROUNDING = 1e-6  # of a long sum in single precision
_LEAST_EVIDENCE = 20.0  # fall in squared error, in variances of a pixel, that noise alone hardly reaches


class Prior(NamedTuple):
    """The weights to lean on while the photons are too few to tell candidates apart."""

    strength: float = 0.0  # one over the variance that a weight is expected to have
    last: float = 0.0  # the share that the last candidate has beforehand; all share the rest equally


NO_PRIOR = Prior()


def brightness_bands(stack: Tensor, exposure: Tensor | None, wanted: bool) -> Tensor:
    """Return each pixel's share in the bands of brightness: [images, bands, copies, height, width].

    `stack` is [images, copies, height, width]. If bands are not `wanted`, there is just one.
    """
    if not wanted:
        return torch.ones_like(stack[:, None])
    counts, exposure = stack.flatten(0, 1), for_each(exposure, stack)
    prior = _BAND_PRIOR / (4 * math.pi * _BAND_BLUR**2)
    relative = (local_rate(counts, exposure, _BAND_BLUR) + prior) / (mean_rate(counts, exposure) + prior)
    return memberships(relative.view_as(stack))


def memberships(brightness: Tensor) -> Tensor:
    """Share pixels out between the two bands nearest their relative `brightness`: [images, bands, ...]."""
    place = brightness.clamp_min(1e-9).log() / math.log(_BAND_RATIO) + _MEAN_BAND
    bands = torch.arange(BANDS, device=place.device).view(-1, *[1] * (place.ndim - 1))
    return (place.clamp(0, BANDS - 1)[:, None] - bands).abs_().neg_().add_(1).clamp_min_(0)


def mix(candidates: Sequence[Tensor], weights: Tensor, bands: Tensor) -> Tensor:
    """Sum `candidates`, each [images, ...], by `weights` [images, bands, candidates]."""
    local = product(weights.mT.contiguous(), bands.flatten(2)).unflatten(2, bands.shape[2:])
    terms = [weight * candidate for weight, candidate in zip(local.unbind(1), candidates, strict=True)]
    return sum(terms[1:], terms[0])


def photon_shares(weights: Tensor, bands: Tensor, rates: Tensor, shared: bool) -> Tensor:
    """Return each candidate's share [images, candidates] of the photons of the stack `rates`."""
    photons = (bands * rates.mean(1, keepdim=True)[:, None].clamp_min(1e-20)).double().sum((2, 3, 4))
    shares = (photons[..., None] * weights).sum(1)
    shares = shares.sum(0).expand_as(shares) if shared else shares
    return shares / shares.sum(1, keepdim=True)


def choose_weights(
    candidates: Sequence[Tensor],
    held_out: Tensor,
    exposure: Tensor,
    bands: Tensor,
    shared: bool,
    keep_last: bool | Tensor = False,
    allowed: Tensor | None = None,
    prior: Prior = NO_PRIOR,
) -> Tensor:
    """Return non-negative weights [images, bands, candidates] that sum to one in each band.

    Parameters
    ----------
    candidates : each [images, folds, height, width]
    held_out : [images, folds, height, width]
        The held-out photons, times the number of folds that they were dealt into.
    exposure : [images, height, width]
    bands : [images, bands, folds, height, width]
        Like the candidates, each made without its fold.
    shared
        Whether all images get the same weights.
    keep_last : bool or [images]
        Whether the last candidate, such as the flat image, is kept unless it is clearly beaten.
    allowed : [images, candidates], optional
        Which candidates may have weight.
    """
    parts = []
    for part in chunks(len(held_out), len(candidates) * held_out[0].numel()):
        stacked = torch.stack([candidate[part] for candidate in candidates], 1)
        parts.append(_problem(stacked, held_out[part], exposure[part], bands[part]))
    problems = joined(parts)
    problems = problems.sum(0, keepdim=True) if shared else problems
    weights = np.zeros(problems.shape[:3])
    flags = np.ones(weights[:, 0].shape, bool) if allowed is None else allowed.numpy(force=True)
    wary = torch.as_tensor(keep_last, device=held_out.device).expand(len(held_out)).tolist()
    wary = [all(wary)] if shared else wary
    for image, (problem, kept) in enumerate(zip(problems.numpy(force=True), flags, strict=False)):
        own = problem[:, kept][..., np.append(kept, [True] * 3)]
        weights[image][:, kept] = _solve(own, wary[image], prior)
    return torch.from_numpy(weights).to(held_out).expand(len(held_out), -1, -1)


def _problem(candidates: Tensor, held_out: Tensor, exposure: Tensor, bands: Tensor) -> Tensor:
    """Return for each band [images, bands, candidates, candidates + 3]: G, b, photons and exposure.

    The squared error is ``w G w - 2 b w``. It is written in differences from the best candidate, so that
    single precision tells the good ones apart however far off the others are.
    """
    images, count, folds = candidates.shape[:3]
    spare = -exposure[0].numel() % ALIGNED
    candidates, held_out, exposure, bands = (
        F.pad(each.flatten(-2), (0, spare)) if spare else each.flatten(-2)
        for each in (candidates, held_out, exposure[:, None], bands)
    )
    misses = (exposure[:, None] * candidates).sub_(held_out[:, None])
    errors = misses.square_().sum((2, 3), dtype=torch.float64)
    centre = candidates[torch.arange(images, device=errors.device), errors.argmin(1)]
    offsets = candidates.sub_(centre[:, None])
    pairs, places = pair_products(offsets.mean(2))
    cover = bands.mean(2) * exposure
    gram = product(cover, pairs.mT)[..., places].unflatten(2, (count, -1))
    residual = (held_out - exposure * centre.mean(1, keepdim=True)) / folds
    target = product(bands.flatten(2), offsets.mul_(residual[:, None]).flatten(2).mT)
    photons = (bands * held_out[:, None]).sum((2, 3), dtype=torch.float64) / folds
    sizes = torch.stack([photons, cover.sum(2, dtype=torch.float64)], 2)[:, :, None].expand(-1, -1, count, -1)
    return torch.cat([gram.double(), target[..., None].double(), sizes], 3)


def _solve(problem: NDArray[np.float64], keep_last: bool, prior: Prior) -> NDArray[np.float64]:
    quadratics, photons, exposure = problem[..., :-2], problem[:, 0, -2].clip(0, None), problem[:, 0, -1]
    count = problem.shape[1]
    last = np.eye(count)[-1]
    if keep_last:
        whole = quadratics.sum(0)
        fall = _error(whole, last) - _error(whole, _on_simplex(whole))
        if fall <= _LEAST_EVIDENCE * photons.sum() / exposure.sum():
            return np.tile(last, (len(problem), 1))
    # In units of each band's own variance, so that a faint band is not swamped by a bright neighbour.
    quadratics = quadratics * (exposure / (photons + 1))[:, None, None]
    steps = np.arange(len(problem))
    nearness = 0.05 ** np.abs(steps[:, None] - steps)
    borrowed = nearness * _BORROWED_PHOTONS / (nearness @ photons + _BORROWED_PHOTONS)[:, None]
    pull = prior.strength * np.c_[np.eye(count), prior.last * last + (1 - prior.last) / count]
    return np.stack([_on_simplex(q + pull) for q in quadratics + np.tensordot(borrowed, quadratics, 1)])


def _error(quadratic: NDArray[np.float64], weights: NDArray[np.float64]) -> float:
    return float(weights @ (quadratic[:, :-1] @ weights - 2 * quadratic[:, -1]))


def _on_simplex(quadratic: NDArray[np.float64]) -> NDArray[np.float64]:
    """Minimise ``w G w - 2 b w``, given [G b], over weights that sum to one."""
    quadratic = quadratic / max(np.abs(quadratic).max(), 1e-100)
    count = len(quadratic)
    gram = quadratic[:, :-1] + 1e-10 * np.eye(count)
    sizes = gram.diagonal() ** 0.5
    # Where candidates are alike, rounding can leave G a little indefinite.
    lacking = _ROUNDING - 2 * min(np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0], 0)
    factor = np.linalg.cholesky(gram + np.diag(lacking * sizes**2)).T
    # On the simplex the residual is linear in w, so the least-squares solution below is a multiple of
    # the one sought.
    residuals = factor - np.linalg.solve(factor.T, quadratic[:, -1])[:, None]
    system = np.vstack([residuals / np.linalg.norm(residuals, axis=0).min(), np.ones(count)])
    weights = nnls(system, np.eye(count + 1)[-1], maxiter=100 * count)[0]
    weights = np.where(weights < _LEAST_WEIGHT * weights.max(), 0, weights)
    return weights / weights.sum()
