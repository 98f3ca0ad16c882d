"""What a world coordinate system says about an array's axes, and where its pixels lie on the sky."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .axes import Label

STALE_CARDS = (
    *("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX"),
    *("CHECKSUM", "DATASUM", "ZHECKSUM", "ZDATASUM"),
)
"""FITS cards that describe the stored counts, and would be false of an estimate."""

_PHYSICAL_TYPES = {
    "X": r"pos\..*\.(ra|lon)$",
    "Y": r"pos\..*\.(dec|lat)$",
    "E": r"^(em|spect)\.",
    "T": "^time",
}
_SAMPLES = 9  # along each side, at which two grids are compared


@dataclass(frozen=True)
class Sky:
    axes: tuple[int, ...]
    """The two axes of the array that run over the sky, in rising order."""
    wcs: Any
    """Astropy's low-level WCS of those two alone."""

    def matrix(self) -> np.ndarray:
        """Return the degrees [longitude, latitude] of one step along each of the [axes]."""
        order = np.argsort([_kind(physical) for physical in self.wcs.world_axis_physical_types])
        if hasattr(self.wcs, "pixel_scale_matrix"):
            return self.wcs.pixel_scale_matrix[order, ::-1]
        world = np.array(self.wcs.array_index_to_world_values([0, 1, 0], [0, 0, 1]))[order]
        steps = (world[:, 1:] - world[:, :1] + 180) % 360 - 180
        return steps * [[np.cos(np.radians(world[1, 0]))], [1]]

    def shifts_to(self, other: "Sky", shape: tuple[int, ...], swapped: bool) -> np.ndarray:
        """Return how many pixels [axes, samples] further on `other` has places all over this `shape`."""
        from astropy.wcs.utils import pixel_to_pixel
        from astropy.wcs.wcsapi import HighLevelWCSWrapper

        sides = [np.linspace(0, shape[axis] - 1, _SAMPLES) for axis in self.axes]
        here = np.reshape(np.meshgrid(*sides), (2, -1))
        there = np.array(pixel_to_pixel(*map(HighLevelWCSWrapper, (self.wcs, other.wcs)), *here[::-1]))
        shifts = (there if swapped else there[::-1]) - here
        return shifts[:, np.isfinite(shifts).all(0)]  # the corners of an all-sky map are off the sky


def describe(wcs: Any, shape: tuple[int, ...]) -> tuple[list[Label], Sky | None]:
    """Return a label for each array axis of a low-level `wcs`, and its part on the sky."""
    from astropy.wcs.wcsapi import SlicedLowLevelWCS

    is_fits, labels, on_sky = hasattr(wcs, "pixel_scale_matrix"), [], []
    for axis, length in enumerate(shape):
        pixel = len(shape) - 1 - axis
        worlds = np.flatnonzero(wcs.axis_correlation_matrix[:, pixel])
        world = pixel if wcs.world_n_dim == len(shape) or not len(worlds) else worlds[0]
        name = name_of_type(wcs.wcs.ctype[pixel]) if is_fits else wcs.pixel_axis_names[pixel]
        kind, values = _kind(wcs.world_axis_physical_types[world]), None
        if kind in ("X", "Y"):
            on_sky.append(axis)
        elif len(worlds) == 1:
            indices = np.outer(np.arange(len(shape)) == pixel, np.arange(length))
            values = np.reshape(wcs.pixel_to_world_values(*indices), (-1, length))[worlds[0]]
        labels.append(Label(name or "", wcs.world_axis_units[world], values, kind))
    if len(on_sky) != 2:
        return labels, None
    if is_fits:
        part = wcs.sub([len(shape) - axis for axis in on_sky[::-1]])
        part.sip = None  # a map seldom repeats the distortion of the pixels that it shares with the counts
    else:
        part = SlicedLowLevelWCS(wcs, [slice(None) if axis in on_sky else 0 for axis in range(len(shape))])
    return labels, Sky(tuple(on_sky), part)


def name_of_type(ctype: object) -> str:
    """A FITS axis's type is its name, then dashes and a projection: "RA---TAN"."""
    return str(ctype).partition("-")[0].strip()


def _kind(physical_type: str | None) -> str:
    return next((kind for kind, mark in _PHYSICAL_TYPES.items() if re.search(mark, physical_type or "")), "")
