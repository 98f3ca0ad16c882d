"""The Anscombe transform, and the exact unbiased inverse of Mäkitalo and Foi."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import poisson

_LAST_RATE = 200.0  # beyond it, the asymptotic inverse is within 1e-6 photons


def anscombe(counts: ArrayLike) -> NDArray[np.float64]:
    """Return ``2 * sqrt(counts + 3 / 8)``, whose variance is near one above a few photons.

    Parameters
    ----------
    counts : array
        Photon counts, of any shape.
    """
    shifted = np.asarray(counts, np.float64) + 3 / 8
    if not (np.isfinite(shifted) & (shifted >= 0)).all():
        raise ValueError("counts holds negative, infinite or NaN values: pass photon counts")
    return 2 * np.sqrt(shifted)


def inverse_anscombe(values: ArrayLike) -> NDArray[np.float64]:
    """Return the Poisson rates whose `anscombe` transforms have the expectations `values`.

    Parameters
    ----------
    values : array
        Denoised transforms, of any shape. Anything below the transform of zero stands for a rate of zero.
    """
    if not np.isfinite(values).all():
        raise ValueError("the values to invert hold NaN or infinity: check the Gaussian denoiser")
    expectations, corrections = _table()
    floored = np.maximum(np.asarray(values, np.float64), expectations[0])
    return np.maximum(_asymptotic(floored) + np.interp(floored, expectations, corrections, right=0), 0)


def _asymptotic(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return (values / 2) ** 2 - 1 / 8


@cache
def _table() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the transform's expectation at many rates, and what the asymptotic inverse misses there."""
    rates, counts = _LAST_RATE * np.linspace(0, 1, 2000) ** 3, np.arange(2 * _LAST_RATE)
    expectations = poisson.pmf(counts, rates[:, None]) @ anscombe(counts)
    return expectations, rates - _asymptotic(expectations)
