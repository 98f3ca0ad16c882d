"""Where counts contradict an estimate, by more than photon noise can explain."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special
from skimage.measure import block_reduce

from .._detector.conversion import Flags, Plane
from .._detector.counts import ROUNDING
from .._detector.noise import read_variance
from .._tiling.tiles import cover

WINDOWS = (1, 3, 7, 15, 31, 63)
"""Sides of the squares that are tested. At 0.01 photons a pixel, the largest expects 40."""

FAINTEST, STRONGEST = 3.0, 6.0
"""Sigmas at which a picture's colour begins, and at which it is full."""

_CERTAIN = 5.0  # sigmas, which chance gives to fewer than one pixel in a million
_MOST_SIGMAS = 30.0  # a little further, the probability underflows
_TILE_SIDE = 1024
_REACH = sum(side - 1 for side in WINDOWS)  # each window sees what the smaller ones found

# Red and blue stay apart for colour-blind readers, and grey is neither.
_EXCESS, _DEFICIT, _MISSING = (0.75, 0.05, 0.1), (0.05, 0.3, 0.75), (0.7, 0.7, 0.7)


def residual_significance(photons: Plane, expected: Plane) -> Plane:
    """Return the signed significance of `photons` less `expected` around each pixel, in Gaussian sigmas.

    Both are [height, width]. A pixel that is NaN in either takes no part, and is NaN in the result.
    Each of `WINDOWS` compares the photons that it holds with the Poisson law of those that it expects, and
    a pixel gets its most significant window, discounted for the number tried. So if `expected` is the
    truth, a pixel passes any level no more often than a Gaussian does, however few the photons.
    """
    sigmas = np.empty(photons.shape)
    for tile in cover(photons.shape, _TILE_SIDE):
        spans = tile.rows, tile.columns
        wider = tuple(slice(max(span.start - _REACH, 0), span.stop + _REACH) for span in spans)
        core = tuple(slice(s.start - w.start, s.stop - w.start) for s, w in zip(spans, wider, strict=True))
        sigmas[tile.key] = _over_windows(photons[wider], expected[wider])[core]
    return sigmas


def colours(sigmas: Plane) -> NDArray[Any]:
    """Return RGB [..., 3] from 0 to 1: white for a good fit, red for more photons, blue for fewer."""
    strength = np.clip((np.abs(sigmas) - FAINTEST) / (STRONGEST - FAINTEST), 0, 1).astype(np.float32)
    full = np.array([_DEFICIT, _EXCESS], np.float32)[(sigmas > 0).astype(np.uint8)]
    rgb = 1 - strength[..., None] * (1 - full)
    rgb[np.isnan(sigmas)] = _MISSING
    return rgb


def strongest_in_blocks(sigmas: Plane, side: int) -> Plane:
    """Shrink a map by `side` for a picture. Averaging or skipping pixels would lose a missed point."""
    high, low = (block_reduce(sigmas, side, extreme.reduce, np.nan) for extreme in (np.fmax, np.fmin))
    return np.where(high >= -low, high, low)


def _over_windows(photons: Plane, expected: Plane) -> Plane:
    observed = np.isfinite(photons) & np.isfinite(expected)
    photons, expected = (np.where(observed, plane, 0).astype(np.float64) for plane in (photons, expected))
    counted = bool(np.abs(photons - photons.round()).max() <= ROUNDING and photons.min() >= -ROUNDING)
    # As in the denoiser, read noise of variance v counts as v more photons.
    pedestal = read_variance(photons, observed.astype(np.float64)) if photons.min() < -ROUNDING else 0.0
    photons, expected = photons + pedestal, np.maximum(expected + pedestal, 0)
    strongest, unexplained = np.zeros(photons.shape), observed
    for side in WINDOWS:
        found, predicted = (_window_sums(plane, unexplained, side) for plane in (photons, expected))
        sigmas = _sigmas(found, predicted, counted)
        # The core of a blurred star stays too faint, however bright the halo around it.
        settled = (np.abs(strongest) >= _CERTAIN) & (sigmas * strongest < 0)
        strongest = np.where((np.abs(sigmas) > np.abs(strongest)) & ~settled, sigmas, strongest)
        # Or one missed star would light up every large window that holds it.
        unexplained = unexplained & ~ndimage.maximum_filter(np.abs(sigmas) >= _CERTAIN, side)
    return np.where(observed, strongest, np.nan)


def _window_sums(plane: Plane, included: Flags, side: int) -> Plane:
    """Add up each window afresh: a running sum would leave a bright source's rounding in the dark."""
    sums = plane * included
    for axis in (0, 1):
        sums = ndimage.correlate1d(sums, np.ones(side), axis, mode="constant")
    return sums


def _sigmas(found: Plane, expected: Plane, counted: bool) -> Plane:
    """Return the significance of each window. `counted` says that the data is free of read noise."""
    excess = found > expected
    tail = np.empty(found.shape)
    tail[excess] = special.gammainc(found[excess], expected[excess])  # the chance of so many, or more
    few, mean = found[~excess], expected[~excess]
    if counted:
        tail[~excess] = special.gammaincc(few + 1, mean)
    else:  # read noise reaches further down than photons can
        tail[~excess] = special.ndtr((few - mean) / np.sqrt(np.where(mean > 0, mean, np.inf)))
    size = np.minimum(-special.ndtri(np.minimum(tail * len(WINDOWS), 0.5)), _MOST_SIGMAS)
    return np.where(excess, size, -size)
