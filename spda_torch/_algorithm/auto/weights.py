"""Weights for candidate estimates, chosen on held-out photons.

Each candidate is run once without each fold, and its runs are averaged. A run is independent of its
fold, so their product estimates the run's product with the true image without bias. The squared
error of any mix of the averages is therefore known up to a constant, and is quadratic in the weights.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import nnls
from torch import Tensor

BANDS = 7
_BAND_RATIO = 4.0  # of the brightness of one band to the last
_MEAN_BAND = 2  # the band at the image's mean brightness
_BORROWED_PHOTONS = 300.0  # how strongly each band leans on its neighbours
_LEAST_WEIGHT = 0.02
_LEAST_EVIDENCE = 20.0  # fall in squared error, in variances of a pixel, that noise alone hardly reaches


def memberships(brightness: Tensor) -> Tensor:
    """Share pixels out between the two bands nearest their relative `brightness`: [images, bands, ...]."""
    place = brightness.clamp_min(1e-9).log() / math.log(_BAND_RATIO) + _MEAN_BAND
    bands = torch.arange(BANDS, device=place.device).view(-1, *[1] * (place.ndim - 1))
    return (1 - (place.clamp(0, BANDS - 1)[:, None] - bands).abs()).clamp_min(0)


def mix(candidates: Tensor, weights: Tensor, bands: Tensor) -> Tensor:
    """Sum `candidates` [images, candidates, ...] by `weights` [images, bands, candidates]."""
    weights = weights.view(*weights.shape, *[1] * (candidates.ndim - 2))
    total = torch.zeros_like(candidates[:, 0])
    for band in range(bands.shape[1]):
        total += bands[:, band] * sum(
            w * c for w, c in zip(weights[:, band].unbind(1), candidates.unbind(1), strict=True)
        )
    return total


def choose_weights(
    candidates: Tensor, held: Tensor, exposure: Tensor, bands: Tensor, shared: bool, flat_last: bool
) -> Tensor:
    """Return non-negative weights [images, bands, candidates] that sum to one in each band.

    Parameters
    ----------
    candidates : [images, candidates, folds, height, width]
    held : [images, folds, height, width]
        The held-out photons, times the number of folds that they were dealt into.
    exposure : [images, height, width]
    bands : [images, bands, folds, height, width]
        Like the candidates, each made without its fold.
    shared
        Whether all images get the same weights.
    flat_last
        Whether the last candidate is the flat image, which is kept unless it is clearly beaten.
    """
    problems = torch.stack(
        [_problem(*image) for image in zip(candidates, held, exposure, bands, strict=True)]
    )
    problems = problems.sum(0, keepdim=True) if shared else problems
    weights = np.stack([_solve(problem, flat_last) for problem in problems.cpu().numpy()])
    return torch.from_numpy(weights).to(candidates).expand(len(candidates), -1, -1)


def _problem(candidates: Tensor, held: Tensor, exposure: Tensor, bands: Tensor) -> Tensor:
    """Return for each band [bands, candidates, candidates + 3]: G, b, photons and exposure.

    The squared error is ``w G w - 2 b w``. Differences from the mean candidate keep it well scaled.
    """
    folds = len(held)
    candidates, held = candidates.flatten(2).double(), held.flatten(1).double()
    exposure, bands = exposure.flatten().double(), bands.flatten(2).double()
    centre = candidates.mean(0)
    offsets = candidates - centre
    averaged, cover = offsets.mean(1), bands.mean(1) * exposure
    gram = torch.stack([(averaged * band) @ averaged.T for band in cover])
    target = (bands * ((held - exposure * centre.mean(0)) / folds)).flatten(1) @ offsets.flatten(1).T
    sizes = torch.stack([bands.flatten(1) @ held.flatten() / folds, cover.sum(1)], 1)
    return torch.cat([gram, target[..., None], sizes[:, None].expand(-1, len(offsets), -1)], 2)


def _solve(problem: NDArray[np.float64], flat_last: bool) -> NDArray[np.float64]:
    quadratics, photons, exposure = problem[..., :-2], problem[:, 0, -2].clip(0, None), problem[:, 0, -1]
    count = problem.shape[1]
    last = np.eye(count)[-1]
    if flat_last:
        whole = quadratics.sum(0)
        fall = _error(whole, last) - _error(whole, _on_simplex(whole))
        if fall <= _LEAST_EVIDENCE * photons.sum() / exposure.sum():
            return np.tile(last, (len(problem), 1))
    # In units of each band's own variance, so that a faint band is not swamped by a bright neighbour.
    quadratics = quadratics * (exposure / (photons + 1))[:, None, None]
    steps = np.arange(len(problem))
    nearness = 0.05 ** np.abs(steps[:, None] - steps)
    borrowed = nearness * _BORROWED_PHOTONS / (nearness @ photons + _BORROWED_PHOTONS)[:, None]
    return np.stack([_on_simplex(q) for q in quadratics + np.tensordot(borrowed, quadratics, 1)])


def _error(quadratic: NDArray[np.float64], weights: NDArray[np.float64]) -> float:
    return float(weights @ (quadratic[:, :-1] @ weights - 2 * quadratic[:, -1]))


def _on_simplex(quadratic: NDArray[np.float64]) -> NDArray[np.float64]:
    """Minimise ``w G w - 2 b w``, given [G b], over weights that sum to one."""
    quadratic = quadratic / max(np.abs(quadratic).max(), 1e-100)
    count = len(quadratic)
    factor = np.linalg.cholesky(quadratic[:, :-1] + 1e-10 * np.eye(count)).T
    # On the simplex the residual is linear in w, so the least-squares solution below is a multiple of
    # the one sought.
    residuals = factor - np.linalg.solve(factor.T, quadratic[:, -1])[:, None]
    system = np.vstack([residuals / np.linalg.norm(residuals, axis=0).min(), np.ones(count)])
    weights = nnls(system, np.eye(count + 1)[-1], maxiter=100 * count)[0]
    weights = np.where(weights < _LEAST_WEIGHT * weights.max(), 0, weights)
    return weights / weights.sum()
