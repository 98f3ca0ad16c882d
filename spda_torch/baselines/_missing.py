"""Missing pixels, for denoisers that need a whole image.

Each missing pixel gets a Poisson draw at the rate around it, so that the denoiser finds there both the
level and the noise that it expects. What it makes of those pixels is then thrown away.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from .._detector.conversion import Flags, Plane

_BLURS = (0.7, 1.5, 3.0, 6.0, 12.0)  # pixels, among which the guess at the rate chooses


def denoise_around(denoiser: Callable[[Plane], Plane], counts: Plane, missing: Flags, seed: int) -> Plane:
    """Denoise `counts` [height, width], and interpolate the estimate over the `missing` pixels."""
    fill = interpolator(missing)
    draws = np.random.default_rng(seed).poisson(fill(_smoothed(counts, ~missing)).clip(0))
    return fill(denoiser(np.where(missing, draws, counts)))


def interpolator(missing: Flags) -> Callable[[Plane], Plane]:
    """Return a function that makes each `missing` pixel of an image the mean of its four neighbours.

    That is Laplace's equation, so a hole's values lie within those of its rim.
    """
    down, across = (_path_laplacian(length) for length in missing.shape)
    rows = sparse.kronsum(across, down, format="csr")[missing.ravel()]
    factors, rim = splu(rows[:, missing.ravel()].tocsc(), "MMD_AT_PLUS_A"), rows[:, ~missing.ravel()]

    def fill(image: Plane) -> Plane:
        filled = image.astype(np.float64)
        filled[missing] = factors.solve(-(rim @ filled[~missing]))
        return filled

    return fill


def _path_laplacian(length: int) -> sparse.spmatrix:
    steps = sparse.eye(length - 1, length, 1) - sparse.eye(length - 1, length)
    return steps.T @ steps


def _smoothed(counts: Plane, observed: Flags) -> Plane:
    """Blur the observed pixels, by the width at which each is best predicted from the others."""
    best, least = counts, np.inf
    for sigma in _BLURS:
        total, weight = (ndimage.gaussian_filter(a, sigma, mode="constant") for a in (counts, 1.0 * observed))
        own = ndimage.gaussian_filter(np.ones((1, 1)), sigma, mode="constant").item()
        others = (total - own * counts)[observed] / (weight[observed] - own).clip(1e-12)
        if (error := _deviance(counts[observed], others)) < least:
            best, least = total / weight.clip(1e-12), error
    return best


def _deviance(counts: Plane, rate: Plane) -> float:
    rate = rate.clip(0) + 1e-3
    return float(np.sum(rate - counts * np.log(rate)))
