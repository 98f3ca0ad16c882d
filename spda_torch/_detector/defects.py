"""Finding values that are not measurements: padding, dead and hot pixels, and a detector's flags."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .conversion import Flags, Plane
from .reading import Reading

CELL = 8
"""Pixels a side of the cells in which noise is measured."""

# Two fifths of Gaussian noise lie within so many deviations. The usual half would fail in a half-dead cell.
_INNER_SHARE, _INNER_DEVIATIONS = 0.4, 0.5244
_FAR = 8  # deviations; more than a Gaussian would need, since some pixels of a camera are noisier than most
_LEAST_DEVIATION = 0.5  # of a photon or a stored unit: the robust deviation of sparse whole numbers is zero
# A smaller offset is no camera's dark level, and real values may reach zero.
_LEAST_DARK_UNITS, _LEAST_DARK_PHOTONS = 4, 2
_PILE = 20  # times as many pixels near zero as just above it, which no clipped noise leaves
_COMMON_FLAGS = (2**16 - 1, 2**31 - 1, 2**32 - 1)


class Noise(NamedTuple):
    """A level, and the standard deviation about it."""

    level: float
    deviation: float

    @property
    def floor(self) -> float:
        """The value below which this noise does not reach."""
        return self.level - _FAR * self.deviation


def dead_pixels(reading: Reading) -> Flags:
    """Mark the observed pixels that lie farther below the offset than read noise could take them."""
    values, gain, offset, observed = reading.values, reading.gain, reading.offset, reading.exposure > 0
    photons = np.where(observed, (values - offset) / gain, 0)
    if photons.min() >= 0:
        return np.zeros_like(observed)
    dead = _near_zero(values, observed & (offset >= _LEAST_DARK_PHOTONS * gain), offset)
    if photons[~dead].min(initial=0) >= -_FAR * _LEAST_DEVIATION:
        return dead
    stored_unit = 1 / float(np.median(gain)) if np.array_equal(values, values.round()) else 0.0  # in photons
    return dead | _beyond_read_noise(photons, observed & ~dead, _LEAST_DEVIATION * max(1.0, stored_unit))


def _beyond_read_noise(photons: Plane, observed: Flags, least_deviation: float) -> Flags:
    """Mark the pixels that neither the noise of the darkest areas nor that of their own cell explains."""
    if (dark := _dark_noise(photons, observed)) is None:
        return np.zeros_like(observed)
    floor = Noise(min(dark.level, 0), max(dark.deviation, least_deviation)).floor
    # Part of a sensor may be noisier than the rest, and cutting off its tail would raise its level.
    level, deviation = (_each_pixel(cells, photons.shape) for cells in _cell_noise(photons, observed))
    noisy = (floor < level) & (level < deviation) & (photons > level - _FAR * deviation)
    return (photons < floor) & ~noisy


def _near_zero(values: Plane, observed: Flags, offset: Plane | float) -> Flags:
    """Mark raw values under a quarter of the offset, if a gap parts them from the rest or they pile up.

    This needs no measure of the read noise, which a bright scene hides.
    """
    judged = observed & (offset >= _LEAST_DARK_UNITS)
    lowest = judged & (values <= offset / 4)
    count = int(lowest.sum())
    if count > judged.sum() / 2 and np.ptp(values[lowest]) > 0:  # an image, under too high an offset
        return np.zeros_like(lowest)
    just_above = int((judged & ~lowest & (values <= offset / 2)).sum())
    has_gap = not (judged & ~lowest & (values <= 3 * offset / 4)).any()
    return lowest & (has_gap or count >= _PILE * (just_above + 1))


def below_the_dark(readings: list[Reading]) -> list[Flags]:
    """Mark the pixels that may be dead when the offset is unknown: the darkest areas stand in for it."""
    measured = (_dark_noise(reading.values, reading.exposure > 0) for reading in readings)
    darks = [dark for dark in measured if dark and dark.deviation]
    floor = min((dark.floor for dark in darks), default=-np.inf)
    # Where the noise itself reaches zero, zeros are counts, or were clipped.
    level = min((dark.level * (dark.level > _FAR / 2 * dark.deviation) for dark in darks), default=0.0)

    def suspects(values: Plane, observed: Flags) -> Flags:
        low = (observed & (values < floor)) | _near_zero(values, observed, level)
        # Dead pixels hold one value. A small part that is dark, and has noise, is part of the scene.
        return low & (low.any() and np.mean(values[low] == np.median(values[low])) > 0.9)

    return [suspects(reading.values, reading.exposure > 0) for reading in readings]


def _dark_noise(values: Plane, observed: Flags) -> Noise | None:
    """Measure the darkest quarter of the cells that vary, or return None if no cell is large enough."""
    level, deviation = _cell_noise(values, observed)
    if np.isnan(level).all():
        return None
    level, deviation = level[deviation > 0], deviation[deviation > 0]
    if not len(level):
        return Noise(0.0, 0.0)
    dark = level <= np.quantile(level, 0.25)
    return Noise(float(np.median(level[dark])), float(np.median(deviation[dark])))


def hot_pixels(photons: Plane, observed: Flags) -> Flags:
    """Mark the pixels that stand far above most of their cell."""
    level, deviation = _cell_noise(photons, observed)
    ceiling = level + _FAR * np.maximum(deviation, np.sqrt(np.maximum(level, 1)))
    return photons > _each_pixel(ceiling, photons.shape)


def flag_value(reading: Reading) -> float | None:
    """Return the value from which up the pixels of `reading` hold a flag rather than counts, if any do."""
    values, dtype = reading.values, reading.stored_dtype
    top = values.max()
    largest = np.iinfo(dtype).max if dtype.kind in "iu" else None
    # Some detectors mark gaps with the largest integer, and bad pixels with the one before.
    if largest and dtype.itemsize > 1 and top >= largest - 1:
        return largest - 1
    # Real counts may fill a byte, and a flag may have been cast to another dtype. So in these cases, a value
    # counts as a flag only if it stands far above all others.
    for flag in (*_COMMON_FLAGS, *([largest] if largest else [])):
        if top == _as_stored(flag, dtype) and not ((values > top / 2) & (values < top - 1)).any():
            return float(top - 1)
    return None


def _as_stored(value: int, dtype: np.dtype[Any]) -> float:
    return float(np.float32(value)) if dtype.kind == "f" and dtype.itemsize <= 4 else value


def in_cells(image: NDArray[Any], fill: Any) -> NDArray[Any]:
    """Return the pixels of each cell [rows, columns, 64], with `fill` beyond the edges of `image`."""
    padded = np.pad(image, [(0, -length % CELL) for length in image.shape], constant_values=fill)
    rows, columns = (length // CELL for length in padded.shape)
    return padded.reshape(rows, CELL, columns, CELL).swapaxes(1, 2).reshape(rows, columns, -1)


def _cell_noise(values: Plane, observed: Flags) -> tuple[Plane, Plane]:
    """Return each cell's median and robust deviation [rows, columns]; NaN if under a quarter is observed."""
    cells = in_cells(np.where(observed, values, np.nan), np.nan)
    level = _quantile(cells, 0.5)
    return level, _quantile(np.abs(cells - level[..., None]), _INNER_SHARE) / _INNER_DEVIATIONS


def _each_pixel(cells: Plane, shape: tuple[int, ...]) -> Plane:
    return cells.repeat(CELL, 0).repeat(CELL, 1)[: shape[0], : shape[1]]


def _quantile(cells: NDArray[np.float64], share: float) -> Plane:
    """As `numpy.nanquantile` on the last axis, which is many times slower and warns of empty cells."""
    count = (~np.isnan(cells)).sum(-1, keepdims=True)
    chosen = np.take_along_axis(np.sort(cells), (share * count).astype(int), -1)
    return np.where(count >= cells.shape[-1] / 4, chosen, np.nan)[..., 0]
