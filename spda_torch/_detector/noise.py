"""Measuring noise against brightness and frequency, in small cells of an image."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from .conversion import Flags, Plane
from .defects import CELL, hot_pixels, in_cells

DCT = fft.dct(np.eye(CELL), axis=0, norm="ortho")
FREQUENCY = np.hypot(*np.mgrid[:CELL, :CELL]).ravel()[1:]
"""Of each of a cell's DCT coefficients but its mean, in half cycles a cell."""
BAND = np.digitize(FREQUENCY, [1.5, 2.9, 4.3, 6, 7.5])
LOW, HIGH = BAND <= 1, BAND >= 4
"""A scene is mostly in the low frequencies, and hardly ever in the high ones."""

_BAND_MEANS = (np.unique(BAND)[:, None] == BAND) / np.bincount(BAND)[BAND]
_AROUND = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
_SAME_LEVEL = 3  # standard errors of a cell's mean, within which its neighbours may be as bright
# Two frames show one scene if their difference is smoother than a frame or, if they look alike, as smooth.
_SMOOTHER, _AS_SMOOTH = 0.7, 1.1
_MOST_GROUPS, _CELLS_A_GROUP, _LEAST_CELLS = 10, 24, 4
_SMOOTH_SHARE = 0.4
_MOST_EXCESS, _MOST_SHORTFALL = 3, 4  # factors by which noise alone may raise or lower a cell's variance
_REWEIGHTINGS = 3


class Cells(NamedTuple):
    """One row for each cell."""

    mean: Plane
    power: Plane  # [cells, 63], the squared DCT coefficients. For white noise, each is its variance
    kurtosis: Plane  # zero for Gaussian noise
    differenced: Flags  # whether those two are of the difference between frames
    # From the neighbouring cells, which show much the same scene under other noise:
    brightness: Plane
    detail: Plane  # the log of their low frequencies' power, less what is usual at their brightness


class Groups(NamedTuple):
    """The smoothest cells at each level of brightness, from dark to bright."""

    cells: Plane  # how many
    mean: Plane
    power: Plane  # [groups, 63]
    scatter: Plane  # [groups, 63], of the log of each band's power between all cells, beyond chance

    @property
    def high(self) -> Plane:
        """The power at high frequencies."""
        return self.power[:, HIGH].mean(1)


def measure(values: Plane, exposure: Plane, later: Plane | None = None, ceiling: float = np.inf) -> Cells:
    """Measure the cells of an image [height, width] that vary, and are at least a quarter observed.

    If the `later` frame shows the same scene, it is their difference that is measured, which lacks it.
    Cells that saturate at the `ceiling` are left out.
    """
    seen = in_cells(exposure > 0, False)
    count = seen.sum(-1)
    usable = count >= CELL**2 / 4
    if (whole := count == CELL**2).sum() >= usable.sum() / 2:  # holes blur a cell's spectrum
        usable = whole
    usable &= np.sum(in_cells(values >= ceiling, False) & seen, -1) < 2
    mean, power, kurtosis = _spectra(values, seen, exposure if np.ptp(exposure) else None)
    differenced = False
    if later is not None and usable.any():
        step, changes, tails = _spectra((values - later) / np.sqrt(2), seen, values + later)
        own, left = (np.median(x[usable].sum(-1) + x[usable][:, LOW].sum(-1)) for x in (power, changes))
        alike = step[usable].var() < mean[usable].var() / 2
        if differenced := 0 < left < own * (_AS_SMOOTH if alike else _SMOOTHER):
            mean, power, kurtosis = mean - step / np.sqrt(2), changes, tails
    usable &= power.sum(-1) > 1e-20 * mean**2
    if not usable.any():
        return Cells(mean[usable], power[usable], *np.empty((4, 0)))

    def around(cells: Plane, known: Flags) -> Plane:
        total, number = (ndimage.correlate(x, _AROUND, mode="constant") for x in (cells * known, 1.0 * known))
        return np.where(number, total / np.maximum(number, 1), cells)

    # Chosen by its own noise, a cell would have too little or too much of it. So its neighbours choose.
    low = power[..., LOW].mean(-1)
    leeway = _SAME_LEVEL * np.sqrt(power[..., (BAND == 1) | (BAND == 2)].mean(-1)) / CELL
    brightness = np.clip(around(mean, count > 0), mean - leeway, mean + leeway)
    low = np.log(low + 1e-6 * low[usable].mean() + 1e-300)
    parts = np.array_split(np.argsort(mean[usable]), np.clip(usable.sum() // _CELLS_A_GROUP, 1, 24))
    levels, usual = ([np.median(x[part]) for part in parts] for x in (mean[usable], low[usable]))
    detail = around(low - np.interp(mean, levels, usual), usable)
    columns = mean, power, kurtosis, np.full(mean.shape, differenced), brightness, detail
    return Cells(*(column[usable] for column in columns))


def _spectra(values: Plane, seen: Flags, known: Plane | None) -> tuple[Plane, Plane, Plane]:
    """Return the mean, the power [..., 63] and the kurtosis of each cell, of whose pixels some are `seen`.

    The pattern of `known` is not noise: it is a flat field, or the scene of frames that fade or flicker.
    """
    count = np.maximum(seen.sum(-1), 2)

    def centred(image: Plane) -> tuple[Plane, Plane]:
        cells = in_cells(image, 0.0) * seen
        mean = cells.sum(-1) / count
        return mean, (cells - mean[..., None]) * seen

    mean, rest = centred(values)
    if known is not None:
        level, pattern = centred(known)
        size = np.sum(pattern**2, -1) + 1e-12 * level**2 + 1e-300
        rest -= pattern * (np.sum(rest * pattern, -1) / size)[..., None]
    coefficients = (DCT @ rest.reshape(*mean.shape, CELL, CELL) @ DCT.T).reshape(rest.shape)[..., 1:]
    squares = rest**2
    peaks = np.sum(squares**2, -1) / np.maximum(squares.sum(-1) ** 2, 1e-300)
    power = coefficients**2 * ((CELL**2 - 1) / (count - 1))[..., None]
    return mean, power, peaks * count * (count + 1) / (count - 1) - 3


def in_bands(power: Plane) -> Plane:
    """Average the spectra `power` [rows, 63] over each band."""
    # A matrix product would wake NumPy's own threads, which then spin for 0.1 s and hold up those of torch.
    return np.einsum("rf,bf->rb", power, _BAND_MEANS)[:, BAND]


def joined(parts: Sequence[Cells]) -> Cells:
    return Cells(*(np.concatenate(rows) for rows in zip(*parts, strict=True)))


def group(cells: Cells) -> Groups | None:
    """Sort `cells` by brightness and average the smoothest, or return None if they are too few."""
    if len(cells.mean) < _LEAST_CELLS:
        return None
    order = np.argsort(cells.brightness)
    # The few cells that are unusually dark or bright tell the most, so their groups are smaller.
    distance = np.abs(cells.brightness[order] - np.median(cells.brightness))
    place = np.cumsum(1 + distance / (distance.mean() or 1))
    count = np.clip(len(order) // _CELLS_A_GROUP, 1, _MOST_GROUPS)
    chance = special.polygamma(1, np.bincount(BAND)[BAND] / 2)
    rows = []
    for part in np.split(order, np.searchsorted(place, place[-1] * np.arange(1, count) / count)):
        if len(part) < _LEAST_CELLS:
            continue
        smooth = part[np.argsort(cells.detail[part])][: max(int(_SMOOTH_SHARE * len(part)), 2 * _LEAST_CELLS)]
        low, total = cells.power[smooth][:, LOW].mean(1), cells.power[smooth].mean(1)
        excess = np.maximum(low / (np.median(low) + 1e-300), total / np.median(total))
        smooth = smooth[excess <= max(_MOST_EXCESS + 1, np.median(excess))]  # a spot that neighbours lack
        least = 1e-12 * total.mean()
        scatter = np.log(in_bands(cells.power[part]) + least).var(0) - chance
        power = cells.power[smooth].mean(0) + least
        rows.append((len(smooth), cells.mean[smooth].mean(), power, np.sqrt(scatter.clip(0))))
    return Groups(*(np.array(column, float) for column in zip(*rows, strict=True)))


def read_variance(photons: Plane, exposure: Plane) -> float:
    """Estimate the variance that `photons`, some of them negative, have beyond their mean."""
    cells = measure(photons, exposure * ~hot_pixels(photons, exposure > 0))
    mean, variance = cells.mean, cells.power[:, HIGH].mean(1)
    if not len(mean):
        return float(np.mean(photons[photons < 0] ** 2))
    excess = float(np.median((variance - mean)[mean <= np.quantile(mean, 0.25)]))
    # Dark cells tell the most. Those full of detail, or saturated, tell nothing.
    for _ in range(_REWEIGHTINGS):
        expected = np.maximum(mean + excess, max(excess / 2, 1e-3))
        plausible = (variance < _MOST_EXCESS * expected) & (variance > mean / _MOST_SHORTFALL)
        plausible &= cells.power.mean(1) < _MOST_EXCESS**2 * expected
        weights = np.where(plausible, 1, 1e-9) / np.maximum(expected, variance / _MOST_EXCESS) ** 2
        excess = float(np.average(variance - mean, weights=weights))
    return max(excess, 0.0)
