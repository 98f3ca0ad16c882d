"""From the detector's units to the photons that the algorithm takes, and back."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .images import Plane
from .noise import dispersion, read_variance

_MOST_PHOTONS = 1e12
_ROUNDING = 1e-3  # photons: what storing calibrated values in float32 may leave
_CALIBRATE = "pass gain and offset, which estimate_calibration or `spda calibrate` can estimate"


def check_number(value: Any, name: str, positive: bool) -> float:
    """Return a Python, NumPy or torch scalar as a finite float."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be one number, not {type(value).__name__}")
    number = float(value)
    if not math.isfinite(number) or (positive and number <= 0):
        raise ValueError(f"{name} must be finite{' and positive' * positive}, not {value}")
    return number


class Photons(NamedTuple):
    """A tile as the algorithm takes it."""

    counts: Plane  # with the pedestal, and zero where missing
    exposure: Plane  # with a mean of 1 over the observed pixels
    scale: float  # by which the exposure was divided; 0 if nothing was observed
    pedestal: float  # photons added for each unit of `exposure`

    @property
    def even(self) -> bool:
        """Whether the algorithm can do without the exposure."""
        return bool(self.exposure.min() == self.exposure.max())


@dataclass(frozen=True)
class Units:
    """``value = gain * photons + offset``."""

    gain: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "gain", check_number(self.gain, "gain", positive=True))
        object.__setattr__(self, "offset", check_number(self.offset, "offset", positive=False))

    def to_photons(self, values: Plane, exposure: Plane) -> Photons:
        """Convert what `Images.read` returned."""
        observed = exposure > 0
        if not observed.any():
            return Photons(values, exposure, 0.0, 0.0)
        if self.offset == 0 and values.min() < 0:
            raise ValueError(
                f"counts holds negative values (down to {values.min():g}), which photon counts cannot: "
                f"use the data before background subtraction, mask them or, for read noise, {_CALIBRATE}"
            )
        counts = (values - self.offset) / self.gain * observed
        if (most := np.abs(counts).max()) > _MOST_PHOTONS:
            raise ValueError(
                f"a pixel holds {most:.3g} photons, past the limit of {_MOST_PHOTONS:g}: "
                "mask it if it is a fill value, or check the gain"
            )
        scale = float(exposure[observed].mean())
        exposure = exposure / scale
        # Read noise of variance v, plus v, has the mean and variance of v more photons.
        pedestal = read_variance(counts, exposure) if counts.min() < -_ROUNDING else 0.0
        return Photons(counts + pedestal * exposure, exposure, scale, pedestal)

    def from_photons(self, rate: Plane, photons: Photons) -> Plane:
        """Convert the algorithm's estimate for `photons` to the input's units, per unit exposure."""
        return (rate - photons.pedestal) * (self.gain / (photons.scale or 1)) + self.offset

    def doubt(self, photons: Photons) -> str | None:
        """Say why `photons` cannot be what they are taken for, if that is plain."""
        if not photons.scale:
            return "an image, or a whole tile of one, has no observed pixel: it is returned as zero photons"
        counts = photons.counts[photons.exposure > 0]
        if (
            self.offset
            and counts.mean() - photons.pedestal < -_ROUNDING - 6 * counts.std() / counts.size**0.5
        ):
            return (
                "the data lies below the offset on average, as if a background had been subtracted: "
                "use the data before subtraction, or a lower offset"
            )
        fractional = np.abs(counts - counts.round()).max() > _ROUNDING or 0 < counts.max() < 0.5
        if fractional and counts.max() <= 1 and self == Units():
            return (
                f"the data looks scaled to 0..1, not like photon counts: use the raw counts, or {_CALIBRATE}"
            )
        ratio = dispersion(photons.counts, photons.exposure) or 1
        if ratio > 2.5:
            return (
                "the data has far more variance than mean, unlike photon counts, so noise will remain: "
                f"if a background was subtracted use the data before that; otherwise {_CALIBRATE}"
            )
        if ratio < 0.25:
            return (
                "the data has far less variance than mean, unlike photon counts, so detail will be lost: "
                f"use the raw counts, or {_CALIBRATE}"
            )
        return None
