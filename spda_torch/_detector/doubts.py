"""Warning of data that cannot be what it is taken for."""

from collections.abc import Iterable

import numpy as np

from .defects import flag_value
from .noise import dispersion
from .photons import ROUNDING, Photons, to_photons
from .reading import Reading
from .steps import Levels
from .units import CALIBRATE
from .warning import warn

# The chance that true counts are all multiples of a step. A call may have a million tiles.
_FALSE_ALARMS_A_CALL, _FALSE_ALARMS_A_TILE = 1e-4, 1e-10
_SPARSE_SHARE = 0.5  # of pixels at the offset and none below it, as read noise would never leave them
_UNLIKE_ONE = 1.5  # the factor by which a step must differ from a photon to harm the result
_BELOW_OFFSET_ERRORS = 6  # standard errors of the mean
_LEAST_DISPERSION, _MOST_DISPERSION = 0.25, 2.5  # variance / mean

UNOBSERVED = "an image has no observed pixel: it is returned as zero photons"

_DEAD = (
    "some pixels lie too far below the offset to be read noise, as zero padding and dead pixels do, so they "
    "are treated as missing and filled in: mask them to confirm it, or check the offset"
)


def report_doubts(readings: Iterable[Reading]) -> None:
    """Warn once of each doubt that any of `readings` raises. Values that cannot be converted are errors."""
    for message in find_doubts(readings):
        warn(message)


def find_doubts(readings: Iterable[Reading]) -> list[str]:
    """Say what is plainly wrong with the tiles of one call."""
    defects: list[str] = []
    noises: list[str] = []
    step, pooled = None, Levels(np.empty(0), 0)
    for reading in readings:
        photons = to_photons(reading)
        measured = photons.exposure > 0
        if (measured != (reading.exposure > 0)).any():
            defects.append(_DEAD)
        if (flag := flag_value(reading)) is not None:
            defects.append(_flagged(flag))
            measured &= reading.values < flag
        if not photons.scale:
            continue
        if noise := _wrong_noise(photons):
            noises.append(noise)
        levels = Levels.of(reading.values, measured)
        step = step or _wrong_step(levels, reading, _FALSE_ALARMS_A_TILE)
        pooled = pooled.joined(levels)  # each frame of a sparse stack may hold too few photons to tell
    if pooled.samples:
        step = step or _wrong_step(pooled, reading, _FALSE_ALARMS_A_CALL)
    # A step explains the noise, and names the remedy more exactly.
    messages = defects + ([step] if step else noises)
    return list(dict.fromkeys(messages))


def _flagged(least: float) -> str:
    return (
        f"some pixels hold {least + 1:.0f}, the largest integer of a dtype, with which detectors flag gaps "
        f"and bad or saturated pixels; it is taken as counts: pass mask=counts >= {least:.0f} (or --mask) "
        "to have them filled in"
    )


def _wrong_step(levels: Levels, reading: Reading, false_alarms: float) -> str | None:
    if np.ndim(reading.gain) or (step := levels.step(reading.stored_dtype, false_alarms)) is None:
        return None
    photons, (lowest, second) = step / reading.gain, levels.values[:2]
    # Values are also rounded in steps, by a camera or in a file. Counted ones begin at none and one photon.
    counted = np.all(reading.offset == lowest) and second - lowest < _UNLIKE_ONE * step
    sparse = counted and step != 1 and np.mean(reading.values == lowest) > _SPARSE_SHARE
    if photons >= _UNLIKE_ONE and (reading.gain == 1 or sparse):
        harm = "more variance than mean, so noise will remain"
    elif photons < 1 / _UNLIKE_ONE and reading.gain == 1 and counted and levels.values[-1] > 1:
        harm = "less variance than mean, so detail will be lost"  # up to 1, it is reported as scaled
    else:
        return None
    return (
        f"the values all differ by multiples of {step:.6g}, as bit-shifted or rescaled counts do; such data "
        f"has {harm}: pass gain={step:.6g} if that is one photon, or else {CALIBRATE}"
    )


def _wrong_noise(photons: Photons) -> str | None:
    counts = photons.counts[photons.exposure > 0]
    error = counts.std() / counts.size**0.5
    if np.any(photons.offset) and counts.mean() - photons.pedestal < -ROUNDING - _BELOW_OFFSET_ERRORS * error:
        return (
            "the data lies below the offset on average, as if a background had been subtracted: "
            "use the data before subtraction, or a lower offset"
        )
    fractional = np.abs(counts - counts.round()).max() > ROUNDING or 0 < counts.max() < 0.5
    if fractional and counts.max() <= 1 and np.all(photons.gain == 1) and not np.any(photons.offset):
        return f"the data looks scaled to 0..1, not like photon counts: use the raw counts, or {CALIBRATE}"
    ratio = dispersion(photons.counts, photons.exposure) or 1
    if ratio > _MOST_DISPERSION:
        return (
            "the data has far more variance than mean, unlike photon counts, so noise will remain: "
            f"if a background was subtracted use the data before that; otherwise {CALIBRATE}"
        )
    if ratio < _LEAST_DISPERSION:
        return (
            "the data has far less variance than mean, unlike photon counts, so detail will be lost: "
            f"use the raw counts, or {CALIBRATE}"
        )
    return None
