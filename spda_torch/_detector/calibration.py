"""Finding the gain and the offset that turn a detector's values into photons."""

from collections.abc import Collection, Sequence
from math import remainder
from typing import Any, NamedTuple

import numpy as np

from . import counts
from .conversion import Plane
from .defects import below_the_dark, flag_value, in_cells
from .noise import HIGH, Cells, Groups, group, joined, measure
from .reading import Reading
from .spectrum import Noise, fit_noise
from .steps import common_step, unrepeated

Sample = Sequence[Sequence[Reading]]
"""Crops of one channel. Each is alone, or followed by the same crop of the next frame."""

_ALIKE = 0.2  # the relative difference within which two levels of noise denoise alike
_CONTRADICTION = 1.9  # the factor past which one of them is plainly wrong
_NOTABLE_CORRELATION = 0.12
_NOISELESS = 1e4  # times the noise: a scene with a wider range was drawn, not measured
_LEAST_FRESH = 0.05  # the share of lit pixels that noise sets apart from their neighbours
_STRAY = 0.002  # of the pixels
_CELLS_TO_COMPARE = 16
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
    overrules: bool = False  # whether it departs from a gain that was given, and so cannot be used
    mixed: bool = False  # whether the crops disagree, as those of several detectors would
    left_out: bool = False  # whether there were dead pixels, or padding
    measured: bool = True  # whether there was noise enough to judge by

    @property
    def contradicts(self) -> bool:
        return self.plain and (self.stepped or _far_from_one(self.factor))

    @property
    def correlated(self) -> bool:
        return self.plain and max(self.correlation) > _NOTABLE_CORRELATION


def examine(sample: Sample, unknown: Collection[str] = ("gain", "offset")) -> Finding:
    """Compare the noise of `sample` with that of photons, and calibrate those units that are `unknown`."""
    crops = [[_in_photons(reading) for reading in crop] for crop in sample]
    crops = [crop for crop in crops if crop[0].exposure.any()]
    firsts = [crop[0] for crop in crops]
    if not crops or (_has_negative_flags(firsts) and "offset" in unknown):
        return Finding(measured=False)
    gain, offset = sample[0][0].gain, sample[0][0].offset
    values, step, left_out = _observed(crops), common_step(firsts), []
    for crop, first, dead in zip(crops, firsts, below_the_dark(firsts), strict=True):
        crop[0] = first._replace(exposure=first.exposure * ~dead)
        left_out.append(first.values[dead])
    finding = _judge(crops, values, step, unknown, raw=bool(np.all(gain == 1)))
    if (found := finding.calibration) is None:
        return finding
    return finding._replace(
        calibration=Calibration(
            float(found.gain * np.mean(gain)), float(np.mean(found.offset * gain + offset))
        ),
        left_out=bool(np.any(np.concatenate(left_out) != found.offset)),
    )


def _judge(crops: Sample, values: Plane, step: float | None, unknown: Collection[str], raw: bool) -> Finding:
    """Do the work of `examine`, in supposed photons, which are `raw` if no gain has divided them.

    `values` include the dead pixels, which `crops` lack.
    """
    cells = joined(parts := _measure([crop[:1] for crop in crops]))
    groups, lowest = group(cells), float(values.min())
    negative, stepped = lowest < -counts.ROUNDING, raw and abs((step or 1) - 1) > _ALIKE
    # Read noise that dips below a known offset is allowed for when each tile is converted.
    dips = negative and "offset" not in unknown
    given = Calibration(1.0, -max(groups.high[0] - groups.mean[0], 0) if groups and dips else 0.0)
    possible = (dips or not negative) and not (stepped and (step or 1) > 1)
    steps = _whole_steps(step, lowest, free_offset=tuple(unknown) != ("gain",))

    def exactly(units: Calibration) -> Finding:
        in_steps = units.gain != 1
        found = Finding(
            units, True, units.gain, stepped=in_steps, overrules=in_steps and "gain" not in unknown
        )
        return Finding() if units == given else found

    if groups is None:
        return exactly(steps[0]) if stepped and steps else Finding(measured=False)
    stray = negative and np.mean(values < 0) < _STRAY and step == 1  # bad pixels, which the user must mask
    if (possible or stray) and counts.are_poisson(_in_units(groups, given)):
        return Finding()
    poisson = [units for units in steps if counts.are_poisson(_in_units(groups, units))]
    whole = counts.could_be_counts(values) and not stepped
    plain = stepped or counts.lack_noise(_in_units(groups, given))
    plain |= (not whole and len(unknown) == 2) or (negative and not dips)
    witness = cells._replace(mean=cells.mean - given.offset), _in_units(groups, given)
    if any(len(crop) > 1 for crop in crops) and (changes := group(both := joined(_measure(crops)))):
        cells, groups = both, changes
        if counts.are_still(cells, groups):  # or a moving texture would pass for noise
            witness = cells._replace(mean=cells.mean - given.offset), _in_units(groups, given)
        if whole and not plain and (counts.are_poisson(groups) or counts.lack_noise(groups)):
            return Finding()
    noise, live = fit_noise(groups), _observed(crops)
    if not poisson and _is_drawn(crops, live, noise):
        return Finding(measured=False)

    darkest = min(cells.mean.min(), _darkest(crops), np.quantile(live, 1e-3) + 3 * np.sqrt(noise.variance[0]))
    line = _fit_line(groups, noise, darkest, live.min(), black=lowest == 0 < live.min())
    levels = np.array([groups.mean[0], np.average(groups.mean, weights=groups.cells), groups.mean[-1]])
    variances = line.variance(levels)
    plain = plain or counts.have_amplified_noise(*witness, variances[1], line.gain, counts.saturate(values))
    for units in [given] * possible + steps:  # where they will do, exact units are better than fitted ones
        alike = np.all(np.abs(units.variance(levels) / variances - 1) < _ALIKE)
        if alike or (units in poisson and variances[1] < (1 + 2 * _ALIKE) * units.variance(levels[1])):
            return exactly(units)._replace(plain=plain or units.gain != 1, correlation=noise.correlation)
    typical, bright = (variances / np.maximum(given.variance(levels), 1e-6 * variances))[1:]
    factor = float(max(typical, bright) if typical > 1 else typical)
    found = Finding(line, plain, factor, noise.correlation, mixed=_are_mixed(parts, line))
    if tuple(unknown) == ("gain",):
        by_level = variances[1] / max(levels[1], np.sqrt(variances[1]) / 4)
        gain = line.gain if dips and not any(noise.correlation) else by_level
        return found._replace(calibration=Calibration(gain, 0.0))
    if tuple(unknown) == ("offset",):
        if not negative and variances[2] > _CONTRADICTION * variances[0] and _far_from_one(line.gain):
            return found._replace(factor=line.gain, overrules=True)
        return found._replace(calibration=Calibration(1.0, min(levels[1] - variances[1], darkest)))
    return found


def _far_from_one(factor: float) -> bool:
    return not 1 / _CONTRADICTION < factor < _CONTRADICTION


def _whole_steps(step: float | None, lowest: float, free_offset: bool) -> list[Calibration]:
    """Return the units in which each `step` is a photon, counted from zero or from the `lowest` value."""
    if step is None:
        return []
    from_zero = step != 1 and lowest >= 0 and abs(remainder(lowest / step, 1)) < 0.01
    return [Calibration(step, 0.0)] * from_zero + [Calibration(step, lowest)] * (free_offset and lowest != 0)


def _fit_line(groups: Groups, noise: Noise, darkest: float, lowest: float, black: bool) -> Calibration:
    """Fit ``variance = gain * (mean - offset)``, with an offset under the `darkest` part of the scene.

    What the range of brightness leaves open is settled by a guess: that the `lowest` value is no light.
    `black` says that zeros were left out, which are either padding or darkness.
    """
    level, typical = np.average(groups.mean, weights=groups.cells), np.median(noise.variance)
    least = 1e-3 * np.sqrt(typical)
    guess = typical / max(level - lowest, least)
    terms = np.c_[groups.mean - level, np.ones_like(groups.mean)]
    errors = np.hypot(noise.error, 0.02).clip(max=3)
    expected, trust = np.maximum(noise.variance, 0.01 * typical), 1.0
    for _ in range(_REWEIGHTINGS):
        weights = trust / (errors * expected)
        system = np.r_[terms * weights[:, None], [[1 / guess, 0]]]
        gain, variance = np.linalg.lstsq(system, np.r_[noise.variance * weights, 1], rcond=None)[0]
        fitted = terms @ (gain, variance)
        expected = np.maximum(fitted, noise.variance / 3)
        trust = 1 / np.hypot(1, (noise.variance - fitted) / (_OUTLIER * errors * expected))
    if gain < _LEAST_GAIN * guess or variance <= 0:  # the noise is the readout's, which many photons imitate
        gain, variance = _LEAST_GAIN * guess, np.average(noise.variance, weights=weights**2)
    offset = min(level - variance / gain, darkest, level - least)
    # Padding is filled in with light, so zeros are taken for that only if the noise plainly ends above them.
    error = np.linalg.norm(np.linalg.pinv(system)[0])
    if black and offset > 0 and gain - variance / level < 0.05 * gain + _OUTLIER * error:
        offset = 0.0
    return Calibration(float(variance / (level - offset)), float(offset))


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


def _measure(crops: Sample) -> list[Cells]:
    parts, ceiling = [], _observed(crops).max(initial=-np.inf)
    for first, *later in crops:
        exposure = first.exposure * (later[0].exposure > 0) if later else first.exposure
        alike = later and np.allclose(later[0].exposure * (exposure > 0), exposure, rtol=1e-3, atol=0)
        parts.append(measure(first.values, exposure, later[0].values if alike else None, ceiling))
    return parts


def _darkest(crops: Sample) -> float:
    """Return the least mean of a cell that is all observed, even of one that is flat."""
    means = (
        in_cells(np.where(first.exposure > 0, first.values, np.inf), np.inf).mean(-1) for first, *_ in crops
    )
    return float(min(cells.min() for cells in means))


def _are_mixed(parts: Sequence[Cells], line: Calibration) -> bool:
    ratios = [
        np.median(cells.power[:, HIGH].mean(1) / line.variance(cells.mean).clip(1e-300))
        for cells in parts
        if len(cells.mean) >= _CELLS_TO_COMPARE
    ]
    return bool(ratios and max(ratios) > _CONTRADICTION**2 * min(ratios))


def _is_drawn(crops: Sample, values: Plane, noise: Noise) -> bool:
    """Say whether the images have no noise: they are flat between their edges, or perfectly smooth."""
    fresh = np.concatenate([unrepeated(crop[0].values)[crop[0].exposure > 0] for crop in crops])
    smooth = np.ptp(values) ** 2 > _NOISELESS**2 * min(noise.variance.max(), 1e3 * np.median(noise.variance))
    return bool(smooth or fresh[values > values.min()].mean() < _LEAST_FRESH)


def _has_negative_flags(readings: Sequence[Reading]) -> bool:
    """Say whether negative values are no noise: they are all there is, or come in runs, as gaps do."""
    negative = sum(int((reading.values < 0).sum()) for reading in readings)
    repeated = sum(int(((r.values < 0)[:, 1:] & (np.diff(r.values) == 0)).sum()) for r in readings)
    return negative > 0 and (repeated > 0.6 * negative or not any(r.values.max() > 0 for r in readings))
