"""Measuring noise against brightness, in small cells of an image."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.measure import block_reduce

from .conversion import Flags, Plane
from .defects import CELL, hot_pixels

MOST_EXCESS, MOST_SHORTFALL = 3, 4
"""Factors by which noise alone may raise or lower a cell's variance. Detail and saturation do more."""

_NEIGHBOURS = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
_REWEIGHTINGS = 3
_LEAST_LIT_CELLS = 12
# In an image brighter than both of these, a faint grain in the scene would look like noise.
_BRIGHT_PHOTONS, _BRIGHT_DISPERSIONS = 4000, 25
_WHITE = (0.75, 1.25)  # the variance at a spacing of two pixels, over that at one
_CHANCE_SCATTER = (1.25, 2)  # the median of the cells' dispersions, over their lowest tenth


class Cells(NamedTuple):
    """One value for each cell. For photon counts of a smooth scene, the first three are alike."""

    mean: Plane
    variance: Plane  # from neighbouring pixels, to which gradients and upright edges add nothing
    coarse: Plane  # the same from pixels two apart, which detail raises and white noise does not
    # Of the eight neighbouring cells, which show much the same scene under other noise:
    mean_around: Plane
    detail_around: Plane  # their `coarse` less their `variance`


def measure(values: Plane, exposure: Plane) -> Cells:
    """Measure the cells of an image [height, width] that are at least a quarter observed."""
    if min(values.shape) < 3:
        return Cells(*np.empty((len(Cells._fields), 0)))
    (fine, has_fine), (coarse, has_coarse) = (_contrast(values, exposure, step) for step in (1, 2))
    usable, level = has_fine & has_coarse, sum(_corners(values, 1)) / 4
    squares, *sums = (block_reduce(term * usable, CELL, np.sum) for term in (1, level, fine, coarse))
    kept = squares >= CELL**2 / 4
    own = np.stack([total[kept] for total in sums]) / squares[kept]
    near_squares, *near = (_sum_around(total)[kept] for total in (squares, *sums))
    # A cell without neighbours stands in for them.
    near_mean, near_variance, near_coarse = np.where(near_squares, near / np.maximum(near_squares, 1), own)
    return Cells(own[0], own[1], own[2], near_mean, near_coarse - near_variance)


def _sum_around(cells: Plane) -> Plane:
    return ndimage.correlate(cells, _NEIGHBOURS, mode="constant")


def _corners(image: Plane, step: int) -> list[Plane]:
    height, width = image.shape[0] - 2, image.shape[1] - 2
    return [image[y : y + height, x : x + width] for y in (0, step) for x in (0, step)]


def _contrast(values: Plane, exposure: Plane, step: int) -> tuple[Plane, Flags]:
    """Return the squared diagonal difference of each square of pixels, and whether all are observed."""
    (a, b, c, d), (p, q, r, s) = _corners(values, step), _corners(exposure, step)
    expected = (a + b + c + d) * (p - q - r + s) / np.maximum(p + q + r + s, 1e-300)  # of uneven exposure
    return (a - b - c + d - expected) ** 2 / 4, np.minimum.reduce([p, q, r, s]) > 0


def read_variance(photons: Plane, exposure: Plane) -> float:
    """Estimate the variance that `photons`, some of them negative, have beyond their mean."""
    mean, variance, *_ = measure(photons, exposure * ~hot_pixels(photons, exposure > 0))
    if not len(mean):
        return float(np.mean(photons[photons < 0] ** 2))
    excess = float(np.median((variance - mean)[mean <= np.quantile(mean, 0.25)]))
    # Dark cells tell the most. Those full of detail, or saturated, tell nothing.
    for _ in range(_REWEIGHTINGS):
        expected = np.maximum(mean + excess, max(excess / 2, 1e-3))
        plausible = (variance < MOST_EXCESS * expected) & (variance > mean / MOST_SHORTFALL)
        weights = np.where(plausible, 1, 1e-9) / np.maximum(expected, variance / MOST_EXCESS) ** 2
        excess = float(np.average(variance - mean, weights=weights))
    return max(excess, 0.0)


def dispersion(photons: Plane, exposure: Plane) -> float | None:
    """Return variance over mean if that is plainly a property of the noise, and not of the scene.

    It is when most cells are lit, when it is the same at two spacings, and when it differs between
    cells as chance would have it: less than detail does, and more than a regular pattern.
    """
    cells = measure(photons, exposure)
    lit = cells.mean > 0
    if lit.sum() < max(_LEAST_LIT_CELLS, len(lit) / 2):
        return None
    mean, variance, coarse, *_ = (values[lit] for values in cells)
    low, middle = np.quantile(variance / mean, [0.1, 0.5])
    if np.median(mean) > max(_BRIGHT_PHOTONS, _BRIGHT_DISPERSIONS * middle):
        return None
    white = _WHITE[0] < np.median(coarse / np.maximum(variance, 1e-300)) < _WHITE[1]
    by_chance = _CHANCE_SCATTER[0] * low < middle < _CHANCE_SCATTER[1] * low
    return float(middle) if white and by_chance else None
