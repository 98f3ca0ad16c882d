"""Evidence that values are, or are not, photon counts.

A scene can add any variance to counts, but never take any away. So too little noise is proof, while too
much is proof only if it behaves as a detector's noise does, and as no scene's texture would.
"""

import numpy as np

from .conversion import Plane
from .noise import BAND, HIGH, Cells, Groups, in_bands

ROUNDING = 1e-3
"""Photons: what storing calibrated values in float32 may leave."""

_LEAST_DISPERSION = 0.75  # variance over mean; a counter's dead time lowers it a little
_LEAST_EXCESS = 1.2  # and a lesser excess does no harm
_MOST_MISFIT = 0.15  # relative, of a detector's variance to a line
_MANY_CELLS = 200
_MOST_CONTRAST, _MOST_PHOTONS = 100, 1000  # past either, the noise is as faint as a scene's own grain
_LEAST_EVEN_PHOTONS = 11  # with fewer, the noise of an even frame is as strong as a texture
_LEAST_SCATTER, _MOST_SCATTER = 0.15, 0.5  # of the log of cells' power; noise has 0.3, a regular pattern none


def _dispersions(groups: Groups) -> tuple[Plane, Plane]:
    """Return the log of each group's variance over its mean, and the standard error of that for counts."""
    mean = np.maximum(groups.mean, 1e-300)
    error = np.sqrt((2 / HIGH.sum() + 1 / np.maximum(64 * mean, 1)) / groups.cells)
    return np.log(groups.high) - np.log(mean), error


def are_poisson(groups: Groups) -> bool:
    """Say whether the variance equals the mean, nearly everywhere."""
    dispersion, error = _dispersions(groups)
    alike = np.abs(dispersion) < 0.08 + 3 * error
    return bool(np.average(alike, weights=groups.cells) > 0.85 and groups.mean.min() > 0)


def lack_noise(groups: Groups) -> bool:
    """Say whether a fair part of the image has plainly less variance than mean."""
    dispersion, error = _dispersions(groups)
    return bool(np.average(dispersion + 4 * error < np.log(_LEAST_DISPERSION), weights=groups.cells) > 0.05)


def are_still(cells: Cells, groups: Groups) -> bool:
    """Say whether these are differences between frames in which nothing moved: their spectrum is flat."""
    bands = groups.cells @ (in_bands(groups.power) / groups.high[:, None]) / groups.cells.sum()
    return bool(cells.differenced.mean() > 0.5 and np.abs(bands[BAND > 0] - 1).max() < 0.15)


def have_amplified_noise(cells: Cells, groups: Groups, variance: float, gain: float, saturates: bool) -> bool:
    """Say whether an excess of variance is plainly noise, and not texture.

    As noise, it would have this `variance` at the typical level, and grow by `gain`.
    """
    level, high = (np.average(x, weights=groups.cells) for x in (groups.mean, groups.high))
    contrast, photons = cells.mean.var() / variance, level**2 / variance
    expected = np.interp(cells.mean, groups.mean, np.log(groups.high))
    scatter = 1.48 * np.median(np.abs(np.log(cells.power[:, HIGH].mean(1) + 1e-300) - expected))
    # Noise grows with the brightness, and texture with its square.
    as_noise, (slope, _) = _misfit(groups, np.c_[groups.mean, np.ones_like(groups.mean)], groups.high)
    as_texture, _ = _misfit(groups, groups.mean[:, None] ** 2, groups.high - groups.mean)
    faint = (
        contrast > _MOST_CONTRAST or photons > _MOST_PHOTONS or min(high, variance) < _LEAST_EXCESS * level
    )
    if len(groups.mean) < 3 or faint or scatter < _LEAST_SCATTER or as_noise > _MOST_MISFIT:
        return False
    # A scene's spectrum goes on falling. So does that of correlated noise, which needs more evidence.
    fall = np.average(groups.power[:, BAND == 3].mean(1) / groups.high, weights=groups.cells)
    white, large = fall < 1.06 + 1 / np.sqrt(groups.cells.sum()) / 2, len(cells.mean) >= _MANY_CELLS
    strong = large and slope > 3 and high > 2 * level and cells.mean.var() < _MOST_CONTRAST / 3 * high
    strong &= variance < 1.2 * gain * level  # a detector's offset is not far below zero
    if not (large or scatter < _MOST_SCATTER) or not (white or strong):
        return False
    unlike_texture = as_noise < np.hypot(1.3 * as_texture, 0.04)
    if cells.differenced.mean() > 0.5 and scatter < _MOST_SCATTER and unlike_texture:  # which has cancelled
        return True
    grows = min(slope / high, gain / variance) * level > 0.6
    if grows and contrast > 1 / 35 and as_texture > np.hypot(1.7 * as_noise, 0.06):
        return True
    # An image too even to tell must saturate, or have noise that is weak, with a detector's tails.
    kurtosis, error = cells.kurtosis.mean(), 3 * cells.kurtosis.std() / np.sqrt(len(cells.mean))
    even = contrast < (1 if kurtosis > error else 1 / 5) and unlike_texture
    return bool(
        even and (saturates or (white and kurtosis > -0.05 - error and photons > _LEAST_EVEN_PHOTONS))
    )


def _misfit(groups: Groups, terms: Plane, target: Plane) -> tuple[float, Plane]:
    """Fit `terms` [groups, terms] to `target`. Return the misfit, relative to the power, and the factors."""
    weights = np.sqrt(groups.cells / groups.cells.sum()) / groups.high
    factors = np.linalg.lstsq(terms * weights[:, None], target * weights, rcond=None)[0]
    return float(np.linalg.norm((terms @ factors - target) * weights)), factors


def saturate(values: Plane) -> bool:
    """Say whether `values` [pixels] thin out towards a ceiling, and pile up there."""
    levels, pixels = np.unique(values, return_counts=True)
    return bool(
        len(levels) > 50 and pixels[-1] > max(20, 5 * pixels[-6:-1].mean()) and levels[-1] < 1.1 * levels[-6]
    )


def could_be_counts(values: Plane) -> bool:
    """Say whether `values` [pixels] are whole, and have a histogram that some scene's counts could have.

    That is smooth: whatever the scene, ``k! * histogram[k]`` is log-convex. Rescaled values leave a comb.
    """
    if values.min() < -ROUNDING or np.abs(values - values.round()).max() > ROUNDING:
        return False
    histogram = np.bincount(values[values < min(values.max(), 4096)].round().astype(int), minlength=3)
    k = np.arange(1, len(histogram) - 1)
    most = ((histogram[:-2] + 1.0) * (histogram[2:] + 1) * (k + 1) / k) ** 0.25
    return bool(np.sum(np.sqrt(histogram[1:-1]) > 1.2 * most + 3) < 3)  # one or two may be painted in
