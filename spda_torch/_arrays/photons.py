"""From the detector's units to the photons that the algorithm takes, and back."""

from typing import NamedTuple

import numpy as np

from .conversion import Plane
from .defects import dead_pixels
from .images import Reading
from .noise import read_variance
from .units import CALIBRATE

ROUNDING = 1e-3
"""Photons: what storing calibrated values in float32 may leave."""

_MOST_PHOTONS = 1e12


class Photons(NamedTuple):
    """A tile as the algorithm takes it, with what is needed to return to the detector's units."""

    counts: Plane  # with the pedestal, and zero where missing
    exposure: Plane  # with a mean of 1 over the observed pixels
    scale: float  # by which the exposure was divided; 0 if nothing was observed
    pedestal: float  # photons added for each unit of `exposure`
    gain: Plane | float
    offset: Plane | float

    @property
    def even(self) -> bool:
        """Whether the algorithm can do without the exposure."""
        return bool(self.exposure.min() == self.exposure.max())

    def to_units(self, rate: Plane) -> Plane:
        """Convert the algorithm's estimate to the input's units, per unit exposure."""
        return (rate - self.pedestal) * (self.gain / (self.scale or 1)) + self.offset


def to_photons(reading: Reading) -> Photons:
    """Convert a tile, whose dead pixels become missing ones."""
    values, exposure, gain, offset, _ = reading
    if not np.any(offset) and values.min() < 0:
        raise ValueError(
            f"counts holds negative values (down to {values.min():g}), which photon counts cannot: "
            f"use the data before background subtraction, mask them or, for read noise, {CALIBRATE}"
        )
    exposure = np.where(dead_pixels(reading), 0, exposure)
    observed = exposure > 0
    counts = np.where(observed, (values - offset) / gain, 0)
    if not observed.any():
        return Photons(counts, exposure, 0.0, 0.0, gain, offset)
    if (most := np.abs(counts).max()) > _MOST_PHOTONS:
        raise ValueError(
            f"a pixel holds {most:.3g} photons, past the limit of {_MOST_PHOTONS:g}: "
            "mask it if it is a fill value, or check the gain"
        )
    scale = float(exposure[observed].mean())
    exposure = exposure / scale
    # Read noise of variance v, plus v, has the mean and variance of v more photons.
    pedestal = read_variance(counts, exposure) if counts.min() < -ROUNDING else 0.0
    return Photons(counts + pedestal * exposure, exposure, scale, pedestal, gain, offset)
