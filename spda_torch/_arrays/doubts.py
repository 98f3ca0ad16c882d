"""Warning of data that cannot be what it is taken for."""

from collections.abc import Iterable

import numpy as np

from .noise import dispersion
from .photons import ROUNDING, Photons
from .units import CALIBRATE
from .warning import warn


def report_doubts(tiles: Iterable[Photons]) -> None:
    """Warn once of each doubt that any of `tiles` raises."""
    for message in dict.fromkeys(doubt(photons) for photons in tiles):
        if message:
            warn(message)


def doubt(photons: Photons) -> str | None:
    """Say why `photons` cannot be what they are taken for, if that is plain."""
    if not photons.scale:
        return "an image, or a whole tile of one, has no observed pixel: it is returned as zero photons"
    counts = photons.counts[photons.exposure > 0]
    if (
        np.any(photons.offset)
        and counts.mean() - photons.pedestal < -ROUNDING - 6 * counts.std() / counts.size**0.5
    ):
        return (
            "the data lies below the offset on average, as if a background had been subtracted: "
            "use the data before subtraction, or a lower offset"
        )
    fractional = np.abs(counts - counts.round()).max() > ROUNDING or 0 < counts.max() < 0.5
    if fractional and counts.max() <= 1 and np.all(photons.gain == 1) and not np.any(photons.offset):
        return f"the data looks scaled to 0..1, not like photon counts: use the raw counts, or {CALIBRATE}"
    ratio = dispersion(photons.counts, photons.exposure) or 1
    if ratio > 2.5:
        return (
            "the data has far more variance than mean, unlike photon counts, so noise will remain: "
            f"if a background was subtracted use the data before that; otherwise {CALIBRATE}"
        )
    if ratio < 0.25:
        return (
            "the data has far less variance than mean, unlike photon counts, so detail will be lost: "
            f"use the raw counts, or {CALIBRATE}"
        )
    return None
