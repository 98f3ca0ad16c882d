"""Finding the gain and the offset that turn a detector's values into photons."""

from collections.abc import Collection, Sequence
from math import remainder
from typing import Any, NamedTuple

import numpy as np

from . import counts
from .conversion import Plane
from .defects import below_the_dark, flag_value, in_cells
from .noise import LOW, Cells, Groups, group, joined, measure
from .reading import Reading
from .spectrum import Noise, fit_noise
from .steps import common_step, unrepeated

Sample = Sequence[Sequence[Reading]]
"""Crops of one channel. Each is alone, or followed by the same crop of the next frame."""

_ALIKE = 0.2  # the relative difference within which two levels of noise denoise alike
_CONTRADICTION = 1.9  # the factor past which one of them is plainly wrong
_NOTABLE_CORRELATION = 0.15
_NOISELESS = 1e4  # times the noise: a scene with a wider range was drawn, not measured
_LEAST_FRESH = 0.05  # the share of lit pixels that noise sets apart from their neighbours
_LEAST_GAIN = 0.25  # of the guess, which keeps the photons few enough to show their contrast
_OUTLIER = 3  # standard errors
_REWEIGHTINGS = 8


class Calibration(NamedTuple):
    """A detector's response: photons are ``(counts - offset) / gain``.

    Attributes
    ----------
    gain : float
        Units of the data for each photon, as the noise of sums over blocks of pixels shows it.
    offset : float
        The level at which the noise would vanish: the dark level, less ``read_noise**2 / gain``.

    Notes
    -----
    In a `Result` of several channels, each is an array that broadcasts against the counts.
    """

    gain: Any
    offset: Any

    def variance(self, level: Any) -> Any:
        """Return the variance of the noise where the expected value is `level`."""
        return self.gain * (level - self.offset)


class Finding(NamedTuple):
    """What the noise of one channel says of the units in which it was read."""

    calibration: Calibration | None = None  # what suits the noise, if those units do not
    plain: bool = False  # whether they are wrong for certain; if not, texture may have passed for noise
    factor: float = 1.0  # the variance of the noise, over what they imply
    correlation: tuple[float, float] = (0.0, 0.0)  # between neighbours in a column, and in a row
    stepped: bool = False  # whether the gain is the step between the values
    left_out: bool = False  # whether there were dead pixels, or padding
    measured: bool = True  # whether there was noise enough to judge by

    @property
    def contradicts(self) -> bool:
        return self.plain and (self.stepped or not 1 / _CONTRADICTION < self.factor < _CONTRADICTION)

    @property
    def correlated(self) -> bool:
        return self.plain and max(self.correlation) > _NOTABLE_CORRELATION


def examine(sample: Sample, unknown: Collection[str] = ("gain", "offset")) -> Finding:
    """Compare the noise of `sample` with that of photons, and calibrate those units that are `unknown`."""
    crops = [[_in_photons(reading) for reading in crop] for crop in sample]
    crops = [crop for crop in crops if crop[0].exposure.any()]
    if not crops or (_has_negative_flags([crop[0] for crop in crops]) and "offset" in unknown):
        return Finding(measured=False)
    gain, offset = sample[0][0].gain, sample[0][0].offset
    dead = below_the_dark([crop[0] for crop in crops])
    live = [
        [first._replace(exposure=first.exposure * ~out), *rest]
        for (first, *rest), out in zip(crops, dead, strict=True)
    ]
    values, step = _observed(crops), common_step([crop[0] for crop in crops])
    finding = _judge(live, values, step, unknown, bool(np.all(gain == 1)))
    if (found := finding.calibration) is None:
        return finding
    lowest = np.concatenate([crop[0].values[out] for crop, out in zip(crops, dead, strict=True)])
    return finding._replace(
        calibration=Calibration(
            float(found.gain * np.mean(gain)), float(np.mean(found.offset * gain + offset))
        ),
        left_out=bool((lowest < found.offset - found.gain).any() or (found.offset < 0 and lowest.size)),
    )


def _judge(crops: Sample, values: Plane, step: float | None, unknown: Collection[str], raw: bool) -> Finding:
    """Do the work of `examine`, in supposed photons. They are `raw` if no gain has divided them."""
    cells = _measure([crop[:1] for crop in crops])
    groups, lowest = group(cells), float(values.min())
    stepped = raw and step is not None and abs(step - 1) > _ALIKE
    # Read noise that dips below a known offset is allowed for when each tile is converted.
    dips = lowest < -counts.ROUNDING and "offset" not in unknown
    given = Calibration(1.0, -max(groups.high[0] - groups.mean[0], 0) if groups and dips else 0.0)
    # Where they will do, exact units are better than fitted ones.
    exact = [given] if (lowest >= 0 or dips) and not (stepped and step and step > 1) else []
    if step:
        exact += [Calibration(step, 0.0)] * (lowest >= 0 and abs(remainder(lowest / step, 1)) < 0.01)
        exact += [Calibration(step, lowest)] * ("offset" in unknown or not unknown)

    def settled(units: Calibration) -> Finding:
        return Finding() if units == given else Finding(units, True, units.gain, stepped=units.gain != 1)

    if groups is None:
        return settled(exact[-1 if len(exact) < 3 else 1]) if stepped and exact else Finding(measured=False)
    poisson = [units for units in exact if counts.are_poisson(_in_units(groups, units))]
    if given in poisson:
        return Finding()
    whole = counts.could_be_counts(values) and not stepped
    plain = counts.lack_noise(_in_units(groups, given)) or (not whole and len(unknown) == 2)
    if any(len(crop) > 1 for crop in crops):
        groups = group(cells := _measure(crops)) or groups
        if whole and not plain and (counts.are_poisson(groups) or counts.lack_noise(groups)):
            return Finding()
    if _is_drawn(crops, groups):
        return Finding(measured=False)
    noise, darkest = fit_noise(groups), float(min(cells.mean.min(), _darkest(crops)))
    line = _fit_line(groups, noise, darkest, float(_observed(crops).min()))
    # Black beside bright light is no padding, unless the noise plainly vanishes above it.
    if lowest == 0 < line.offset and line.offset < _ALIKE * groups.mean[0]:
        line = _with_one_given(line, np.average(groups.mean, weights=groups.cells), 0, True, False)
    levels = np.array([groups.mean[0], np.average(groups.mean, weights=groups.cells), groups.mean[-1]])
    variances = line.variance(levels)
    plain = plain or stepped or counts.have_amplified_noise(cells, groups, *line, counts.saturate(values))
    for units in exact:
        alike = np.all(np.abs(units.variance(levels) / variances - 1) < _ALIKE)
        if alike or (units in poisson and max(noise.correlation) < _NOTABLE_CORRELATION):
            return settled(units)._replace(plain=plain, correlation=noise.correlation)
    if len(unknown) == 1:
        line = _with_one_given(
            line, levels[1], darkest, "gain" in unknown, dips and not any(noise.correlation)
        )
    factor = variances[1] / max(given.variance(levels[1]), 1e-6 * variances[1])
    return Finding(line, plain or (lowest < 0 and "offset" in unknown), float(factor), noise.correlation)


def _fit_line(groups: Groups, noise: Noise, darkest: float, lowest: float) -> Calibration:
    """Fit ``variance = gain * (mean - offset)``, with an offset under the `darkest` part of the scene.

    What the range of brightness leaves open is settled by a guess: that the `lowest` value is no light.
    """
    level, typical = np.average(groups.mean, weights=groups.cells), np.median(noise.variance)
    guess = typical / max(level - lowest, 1e-3 * np.sqrt(typical))
    terms = np.c_[groups.mean - level, np.ones_like(groups.mean)]
    errors = np.hypot(noise.error, 0.02).clip(max=3)
    expected, trust = np.maximum(noise.variance, 0.01 * typical), 1.0
    for _ in range(_REWEIGHTINGS):
        weights = trust / (errors * expected)
        system = np.r_[terms * weights[:, None], [[1 / guess, 0]]], np.r_[noise.variance * weights, 1]
        gain, variance = np.linalg.lstsq(*system, rcond=None)[0]
        fitted = terms @ (gain, variance)
        expected = np.maximum(fitted, noise.variance / 3)
        trust = 1 / np.hypot(1, (noise.variance - fitted) / (_OUTLIER * errors * expected))
    if gain < _LEAST_GAIN * guess or variance <= 0:  # the noise is the readout's, which many photons imitate
        gain, variance = _LEAST_GAIN * guess, np.average(noise.variance, weights=weights**2)
    offset = min(level - variance / gain, darkest, level - 1e-3 * np.sqrt(typical))
    return Calibration(float(variance / (level - offset)), float(offset))


def _with_one_given(
    line: Calibration, level: float, darkest: float, for_gain: bool, dips: bool
) -> Calibration:
    """Fit only the gain, or only the offset, so that the noise is that of `line` at the typical `level`."""
    variance = line.variance(level)
    if not for_gain:
        return Calibration(1.0, min(level - variance, darkest))
    return Calibration(line.gain if dips else variance / max(level, np.sqrt(variance) / 4), 0.0)


def _in_photons(reading: Reading) -> Reading:
    """Apply the units that are known, and leave out a detector's flags."""
    flag = flag_value(reading)
    exposure = reading.exposure * (flag is None or reading.values < flag)
    photons = np.where(exposure > 0, (reading.values - reading.offset) / reading.gain, 0)
    return Reading(photons, exposure, stored_dtype=reading.stored_dtype)


def _in_units(groups: Groups, units: Calibration) -> Groups:
    return groups._replace(mean=(groups.mean - units.offset) / units.gain, power=groups.power / units.gain**2)


def _observed(crops: Sample) -> Plane:
    return np.concatenate([crop[0].values[crop[0].exposure > 0] for crop in crops])


def _measure(crops: Sample) -> Cells:
    parts, ceiling = [], _observed(crops).max(initial=-np.inf)
    for first, *later in crops:
        exposure = first.exposure * (later[0].exposure > 0) if later else first.exposure
        parts.append(measure(first.values, exposure, later[0].values if later else None, ceiling))
    return joined(parts)


def _darkest(crops: Sample) -> float:
    """Return the least mean of a cell that is all observed, even of one that is flat."""
    means = (
        in_cells(np.where(first.exposure > 0, first.values, np.inf), np.inf).mean(-1) for first, *_ in crops
    )
    return float(min(cells.min() for cells in means))


def _is_drawn(crops: Sample, groups: Groups) -> bool:
    """Say whether the images have no noise: they are flat between their edges, or perfectly smooth."""
    values = _observed(crops)
    fresh = np.concatenate([unrepeated(crop[0].values)[crop[0].exposure > 0] for crop in crops])
    smooth = np.ptp(values) > _NOISELESS * np.sqrt(groups.power[:, ~LOW].mean(1).max())
    return bool(smooth or fresh[values > values.min()].mean() < _LEAST_FRESH)


def _has_negative_flags(readings: Sequence[Reading]) -> bool:
    """Say whether negative values come in runs, as noise does not: some detectors mark gaps so."""
    negative = sum(int((reading.values < 0).sum()) for reading in readings)
    repeated = sum(int(((r.values < 0)[:, 1:] & (np.diff(r.values) == 0)).sum()) for r in readings)
    return negative > 0 and repeated > 0.6 * negative
