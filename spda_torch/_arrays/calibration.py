"""Gain and offset from the way noise grows with brightness."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import siegelslopes

from .._detector.conversion import Plane
from .._detector.defects import below_the_dark, flag_value
from .._detector.noise import MOST_EXCESS, MOST_SHORTFALL, Cells, measure
from .._detector.reading import Reading
from .._detector.warning import warn
from .._tiling.images import Images
from .._tiling.tiles import cover

_TILE_SIDE = 256
_MOST_PIXELS = 2**22  # read at most, in random tiles
_LEAST_CELLS = 16
_AGREEMENT = 0.2  # relative; texture moves an estimate by about half of this
_DEAD_PHOTONS = 4  # below the offset, which is itself only an estimate
_CELL_SAMPLES = 50  # a cell's mean has the variance of a mean of so many independent pixels
_LEAST_SCATTER = 1 / 16  # variance of the cells' means / that of a pixel: three times what noise alone gives
_LEAST_SIGNIFICANCE = 5  # standard errors of the gain
_SAME_LEVEL = 3  # standard errors of a cell's mean, within which its neighbours may be as bright
_REWEIGHTINGS = 8
_LEAST_VARIANCE = 0.05  # of the typical one, so that black cells do not decide alone
_DETAIL = 2  # a cell whose coarse variance is so many times the expected one holds detail
_TEXTURE = 1.5  # coarse / fine variance, above which even the median smooth cell is texture
_DETAIL_PENALTY = 2  # on cells amid detail; with more, a bright photograph leaves too few to go on
# Texture shows as coarse variance beyond the fine one. These limits are shares of the noise, and of the gain.
_TEXTURE_LEVEL, _TEXTURE_SLOPE = 0.15, 0.25
_TEXTURE_SIGNIFICANCE = 3  # standard errors
_MOST_ERROR = 0.15  # relative standard error of a gain that is returned without a warning
_REMEDY = "pass images with smooth areas both dark and bright, or use the detector's own calibration"


class Calibration(NamedTuple):
    """A detector's response: photons are ``(counts - offset) / gain``.

    Attributes
    ----------
    gain : float
        Units of the data for each photon.
    offset : float
        The level at which the noise would vanish: the dark level, less ``read_noise**2 / gain``.
    """

    gain: float
    offset: float


def estimate_calibration(counts: Any, *, channel_axis: int | None = None) -> Calibration:
    """Estimate gain and offset, by fitting ``variance = gain * (mean - offset)`` to smooth areas.

    Parameters
    ----------
    counts : array or Tensor, [..., height, width]
        An image, or a stack from one detector. NaN, masked values and a detector's flag values are left
        out. At most about four million pixels are read.
    channel_axis : int, optional
        As for `denoise`. All channels are taken to share one calibration.

    Returns
    -------
    Calibration

    Raises
    ------
    ValueError
        If the images are too small, too even or too detailed to tell.

    Warns
    -----
    DataWarning
        If zero padding or dead pixels were left out, or if texture or too few pixels make the gain doubtful.

    Notes
    -----
    Read noise and offset move that line in the same way, so they cannot be told apart: the offset
    returned is below the dark level by ``read_noise**2 / gain``, with the noise in the data's units.
    That is the right offset for `denoise`, but not for photometry; use a dark frame there. Fine texture
    in a bright image spoils the gain, mostly upwards, and noise that neighbouring pixels share lowers it.
    """
    readings = _sample(Images(counts, channel_axis))
    live, left_out = [], []
    for reading, dead in zip(readings, below_the_dark(readings), strict=True):
        live.append(reading._replace(exposure=reading.exposure * ~dead))
        left_out.append(reading.values[dead])
    lowest = np.concatenate(left_out)
    if len(lowest) and (counter := _as_counter(readings, live)):
        return counter
    found, doubt = _calibrate(live)
    if doubt:
        warn(doubt)
    if ((lowest == 0) | (lowest < found.offset - _DEAD_PHOTONS * found.gain)).any():
        warn(
            "some pixels lie far below the darkest part of the image, as zero padding and dead pixels do, so "
            "they were left out of the calibration: crop them or set them to NaN to confirm it"
        )
    return found


def _sample(images: Images) -> list[Reading]:
    """Read tiles at random up to `_MOST_PIXELS`, with a detector's flag values as missing pixels."""
    tiles = list(cover(images.shape, _TILE_SIDE))
    chosen = np.random.default_rng(0).permutation(len(tiles))[: _MOST_PIXELS // math.prod(tiles[0].shape)]
    readings = [images.read(tiles[place]) for place in chosen]
    for reading in readings:
        if (flag := flag_value(reading)) is not None:
            reading.exposure[reading.values >= flag] = 0
    return readings


def _as_counter(readings: list[Reading], live: list[Reading]) -> Calibration | None:
    """Calibrate from every pixel if the detector counts photons, as its black areas are not padding.

    It does if its values come in steps of the gain, and the `live` pixels alone give much the same line.
    """
    try:
        found, _ = _calibrate(readings)
    except ValueError:
        return None
    levels = np.unique(_observed(readings))
    if not math.isclose(found.gain, np.diff(levels).min(), rel_tol=_AGREEMENT):
        return None
    with suppress(ValueError):
        (alone, _), dim = _calibrate(live), np.quantile(_observed(live), 0.1)
        gains = found.gain, alone.gain
        variances = found.gain * (dim - found.offset), alone.gain * (dim - alone.offset)
        if not all(math.isclose(*pair, rel_tol=_AGREEMENT) for pair in (gains, variances)):
            return None
    return found if found.offset < levels[0] + _DEAD_PHOTONS * found.gain else None


def _observed(readings: list[Reading]) -> Plane:
    return np.concatenate([reading.values[reading.exposure > 0] for reading in readings])


class _Line(NamedTuple):
    """The variance of a cell against its mean."""

    slope: float
    intercept: float
    error: float  # the standard error of the slope
    textured: bool = False  # whether the cells that it was fitted to hold detail enough to move it


def _calibrate(readings: list[Reading]) -> tuple[Calibration, str | None]:
    """Return the calibration, and any reason to doubt it."""
    cells = Cells(*np.concatenate([measure(r.values, r.exposure) for r in readings], axis=1))
    if len(cells.mean) < _LEAST_CELLS:
        raise ValueError("too few observed pixels to calibrate from: pass at least 32x32")
    if not cells.mean.var() > _LEAST_SCATTER * np.median(cells.variance):
        raise ValueError(f"the brightness is too even to tell gain from offset: {_REMEDY}")
    centre = cells.mean.mean()
    line = _fit_smooth_cells(cells._replace(mean=cells.mean - centre, mean_around=cells.mean_around - centre))
    if line is None or not line.slope > _LEAST_SIGNIFICANCE * line.error:
        raise ValueError(f"the noise does not plainly grow with the brightness: {_REMEDY}")
    return Calibration(line.slope, float(centre - line.intercept / line.slope)), _doubt(line)


def _doubt(line: _Line) -> str | None:
    if line.textured:
        return (
            "even the smoothest areas hold fine texture, which passes for noise, so the gain may be far out: "
            "calibrate from dim or defocused frames, or use the detector's own calibration"
        )
    if line.error > _MOST_ERROR * line.slope:
        return (
            f"the gain is known only to about {100 * line.error / line.slope:.0f} %: "
            "pass more frames, or ones with a wider range of brightness"
        )
    return None


def _fit_smooth_cells(cells: Cells) -> _Line | None:
    """Fit a line, choosing afresh each time the cells that it explains. Return None if too few do."""
    mean, variance, coarse, mean_around, detail_around = cells
    bins = np.array_split(np.argsort(mean), _LEAST_CELLS)
    levels, noise = (np.array([np.median(values[part]) for part in bins]) for values in (mean, variance))
    if not noise.any() or np.ptp(levels) == 0:
        return None
    slope, intercept = siegelslopes(noise, levels)
    line = _Line(slope, intercept, error=math.inf)
    floor = _LEAST_VARIANCE * np.median(variance[variance > 0])
    # The neighbours tell a cell's brightness without sharing its noise, unless they are plainly unlike it.
    leeway = _SAME_LEVEL * np.sqrt(variance / _CELL_SAMPLES)
    guide = np.clip(mean_around, mean - leeway, mean + leeway)
    for _ in range(_REWEIGHTINGS):
        expected: Plane = np.maximum(line.slope * guide + line.intercept, 0) + floor
        # Detail adds variance, at the wider spacing first; saturation takes it away.
        smooth = (coarse < _DETAIL * expected) & (variance < MOST_EXCESS * expected)
        smooth &= variance + floor > expected / MOST_SHORTFALL
        if smooth.sum() < _LEAST_CELLS / 2 or np.ptp(mean[smooth]) == 0 or np.ptp(guide[smooth]) == 0:
            return None
        weights = 1 / (expected**2 + (_DETAIL_PENALTY * detail_around.clip(0)) ** 2)
        line = _regress(variance[smooth], mean[smooth], guide[smooth], weights[smooth])
    if np.median(coarse[smooth] / np.maximum(variance[smooth], floor)) > _TEXTURE:
        return None
    detail = (coarse - variance)[smooth]
    trend = _regress(detail, mean[smooth], guide[smooth], weights[smooth])
    tilted = abs(trend.slope) > max(_TEXTURE_SLOPE * line.slope, _TEXTURE_SIGNIFICANCE * trend.error)
    return line._replace(textured=tilted or _raises_noise(detail, expected[smooth], weights[smooth]))


def _raises_noise(detail: Plane, noise: Plane, weights: Plane) -> bool:
    """Say whether the cells' `detail` is plainly a large share of their `noise`. Both are variances."""
    power = np.sum(weights * noise**2)
    share = np.sum(weights * noise * detail) / power
    error = np.linalg.norm(weights * noise * (detail - share * noise)) / power
    return bool(share > max(_TEXTURE_LEVEL, _TEXTURE_SIGNIFICANCE * error))


def _regress(variance: Plane, mean: Plane, guide: Plane, weights: Plane) -> _Line:
    """Regress `variance` on `mean`, with `guide` as the instrumental variable.

    Read noise scatters the means of dim cells, which would flatten a line of least squares. The `guide`
    follows the scene and not that noise, so it does not.
    """
    guide = guide - np.average(guide, weights=weights)
    covariance = np.sum(weights * guide * mean)
    slope = np.sum(weights * guide * variance) / covariance
    intercept = np.average(variance - slope * mean, weights=weights)
    scatter = np.sum(weights * (variance - slope * mean - intercept) ** 2) / (len(mean) - 2)
    error = np.sqrt(scatter * np.sum(weights * guide**2)) / abs(covariance)
    return _Line(float(slope), float(intercept), float(error))
