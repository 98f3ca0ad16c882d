"""From the detector's units to the photons that the algorithm takes, and back."""

import math
from statistics import median, median_high
from typing import NamedTuple

import numpy as np

from .conversion import Plane
from .counts import ROUNDING
from .defects import dead_pixels
from .noise import read_variance
from .reading import Reading
from .units import CALIBRATE

_MOST_PHOTONS = 1e12
_LEAST_PLANE_EXPOSURE = 1e-3  # of a cube's typical one, so that rates stay in the algorithm's range


class Photons(NamedTuple):
    """One plane of a tile as the algorithm takes it, with what leads back to the detector's units."""

    counts: Plane  # with the pedestal, and zero where missing
    exposure: Plane  # with a mean of 1 over the observed pixels or, in a cube, those of a typical plane
    scale: float  # by which the exposure was divided; 0 if nothing in the tile was observed
    pedestal: float  # photons added for each unit of `exposure`
    gain: Plane | float
    offset: Plane | float

    @property
    def even(self) -> bool:
        """Whether the algorithm can do without the exposure."""
        return bool(self.exposure.min() == self.exposure.max()) and math.isclose(self.exposure.flat[0], 1)

    def to_units(self, rate: Plane) -> Plane:
        """Convert the algorithm's estimate to the input's units, per unit exposure."""
        return (rate - self.pedestal) * (self.gain / (self.scale or 1)) + self.offset


def in_common(planes: list[Photons]) -> list[Photons]:
    """Give the planes of a cube one unit of exposure and one read noise.

    Otherwise a change of exposure would look like one in the scene, as would each error in a pedestal.
    """
    observed = [place for place, plane in enumerate(planes) if plane.scale]
    if not observed:
        return planes
    typical = median_high(planes[place].scale for place in observed)
    variance = median([plane.pedestal for plane in planes if plane.pedestal] or [0.0])
    # An unexposed plane gets the estimate of the nearest that is exposed, so it is in that one's units.
    nearest = np.abs(np.arange(len(planes))[:, None] - observed).argmin(1)
    own = np.array([planes[place].scale for place in observed])[nearest]
    relative = np.clip(own / typical, _LEAST_PLANE_EXPOSURE, 1 / _LEAST_PLANE_EXPOSURE)
    return [
        plane._replace(
            counts=plane.counts + (variance - plane.pedestal) * plane.exposure,
            exposure=plane.exposure * factor,
            scale=float(scale / factor),
            pedestal=float(variance / factor),
        )
        for plane, scale, factor in zip(planes, own, relative, strict=True)
    ]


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
