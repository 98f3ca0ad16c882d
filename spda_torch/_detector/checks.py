"""Saying what is wrong with data, or what was made of it."""

from collections.abc import Iterable

import numpy as np

from .calibration import Finding
from .counts import ROUNDING
from .defects import flag_value
from .photons import Photons, to_photons
from .reading import Reading
from .steps import common_step
from .units import CALIBRATE, Units

_FALSE_STEPS = 1e-10  # the chance that a tile's true counts are all multiples; a call may have a million
_BELOW_OFFSET_ERRORS = 6  # standard errors of the mean

UNOBSERVED = "an image has no observed pixel: it is returned as zero photons"
_SCALED = f"the data looks scaled to 0..1, not like photon counts: use the raw counts, or {CALIBRATE}"

_MIXED = "; but the noise differs from part to part: pass channel_axis, or each detector's images apart"
_DEAD = (
    "some pixels lie too far below the offset to be read noise, as zero padding and dead pixels do, so they "
    "are treated as missing and filled in: mask them to confirm it, or check the offset"
)
_BELOW_OFFSET = (
    "the data lies below the offset on average, as if a background had been subtracted: "
    "use the data before subtraction, or a lower offset"
)


def check_tiles(readings: Iterable[Reading], units_too: bool = True) -> list[str]:
    """Say what is plainly wrong with any of the tiles of a call. What cannot be converted is an error.

    `units_too` is False if their units have been complained of already.
    """
    messages: list[str] = []
    for reading in readings:
        photons = to_photons(reading)
        measured = photons.exposure > 0
        if (measured != (reading.exposure > 0)).any():
            messages.append(_DEAD)
        if (flag := flag_value(reading)) is not None:
            messages.append(_flagged(flag))
            measured &= reading.values < flag
        if (
            units_too
            and photons.scale
            and (wrong := _wrong_units(reading._replace(exposure=measured.astype(float)), photons))
        ):
            messages.append(wrong)
    return list(dict.fromkeys(messages))


def calibrates(finding: Finding, asked: Units) -> bool:
    """Say whether `finding` supplies the units that `asked` leaves unknown."""
    return bool(asked.unknown and finding.plain and finding.calibration and not finding.overrules)


def complaint(finding: Finding, asked: Units, remedy: str = CALIBRATE, tense: str = "were") -> str:
    """Say what calibration was found, or how the noise contradicts the units. It is empty if neither."""
    if finding.calibration is None:
        return ""
    gain, offset = finding.calibration
    if calibrates(finding, asked):
        cause = _multiples(gain) if finding.stepped else "the values are not photon counts"
        found = f"gain {gain:.4g}, offset {offset:.6g}{_shared_noise(finding)}"
        return f"{cause}, so they {tense} calibrated: {found}" + _MIXED * finding.mixed
    if not finding.contradicts:
        return ""
    excess, harm = ("more", "noise will remain") if finding.factor > 1 else ("less", "detail will be lost")
    return (
        f"{_multiples(gain) + ', and ' if finding.stepped else ''}the data has far {excess} variance than "
        f"mean, unlike photon counts, so {harm}: its noise suits gain={gain:.6g} and "
        f"offset={offset:.6g}; {remedy}"
    )


def describe(finding: Finding, asked: Units) -> str:
    """Say what kind of noise a channel has, and what `denoise` will make of it."""
    if not finding.measured:
        return "there is too little to judge by, so the values are taken for photon counts"
    if finding.calibration and not finding.plain:
        numbers = "gain {:.4g} and offset {:.6g}".format(*finding.calibration)
        return f"that of photon counts of a fine texture, as which it is denoised, or else of {numbers}"
    if said := complaint(finding, asked, tense="will be"):
        return said
    return "that of photon counts" + " in the units given" * (len(asked.unknown) < 2) + _shared_noise(finding)


def _shared_noise(finding: Finding) -> str:
    """Return a clause on the correlation of the noise, if it has any."""
    said = ", with noise that neighbours share (correlation {:.2f} down the columns, {:.2f} along the rows)"
    return said.format(*np.abs(finding.correlation)) if finding.correlated else ""


def _multiples(step: float) -> str:
    return f"the values all differ by multiples of {step:.6g}"


def _flagged(least: float) -> str:
    return (
        f"some pixels hold {least + 1:.0f}, the largest integer of a dtype, with which detectors flag gaps "
        f"and bad or saturated pixels; it is taken as counts: pass mask=counts >= {least:.0f} (or --mask) "
        "to have them filled in"
    )


def _wrong_units(reading: Reading, photons: Photons) -> str | None:
    """Find what needs no measure of the noise, and so shows in tiles that are too small for one."""
    counts = photons.counts[photons.exposure > 0]
    error = counts.std() / counts.size**0.5
    if np.any(photons.offset) and counts.mean() - photons.pedestal < -ROUNDING - _BELOW_OFFSET_ERRORS * error:
        return _BELOW_OFFSET
    if np.any(photons.gain != 1):
        return None
    fractional = np.abs(counts - counts.round()).max() > ROUNDING or 0 < counts.max() < 0.5
    if fractional and counts.max() <= 1 and not np.any(photons.offset):
        return _SCALED
    if not fractional and (step := common_step([reading], _FALSE_STEPS) or 1) > 1:
        return f"{_multiples(step)} in part of the data, where noise will remain: denoise that part apart"
    return None
