"""Users' arrays, seen as images [..., height, width] and read a tile at a time."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._detector.conversion import Flags, Plane, as_array, nan_where_masked, result_dtype
from .._detector.photons import Photons, in_common, to_photons
from .._detector.reading import Reading
from .._detector.units import PHOTONS, Units
from .layout import Layout
from .tiles import Tile

_LEAST_EXPOSURE = 1e-4  # of the highest: a stray count on less would imply a rate that swamps its neighbours


class Images:
    """Counts, with all that says which pixels were observed, for how long and in what units.

    They are never written to. `stored_dtype` is the dtype of the counts, if they were cast on the way here.
    """

    def __init__(
        self,
        counts: Any,
        channel_axis: int | None = None,
        mask: Any = None,
        exposure: Any = None,
        units: Units = PHOTONS,
        stored_dtype: np.dtype[Any] | None = None,
        joint_axis: int | None = None,
    ) -> None:
        counts = as_array(counts, "counts")
        self.layout = Layout(counts.shape, channel_axis, joint_axis)
        self.stored_dtype = counts.dtype if stored_dtype is None else stored_dtype
        self.shape, self.dtype = self.layout.shape, result_dtype(self.stored_dtype)
        self._masks: list[NDArray[Any]] = []
        self._counts = self._take(counts, "counts")
        self._exposure = self._take(1 if exposure is None else exposure, "exposure")
        self._set_units(units)
        if mask is not None:
            self._masks.append(self._take(mask, "mask"))

    def in_units(self, units: Units) -> "Images":
        images = copy.copy(self)
        images._set_units(units)
        return images

    def _set_units(self, units: Units) -> None:
        self.units = units
        self._maps = {name: self._take(array, name) for name, array in units.maps.items()}

    def _take(self, value: Any, name: str) -> NDArray[Any]:
        array = as_array(value, name)
        if name in ("gain", "offset") and np.ma.isMaskedArray(array):  # what lies under its mask is no unit
            array = nan_where_masked(array)
        data = self.layout.arrange(np.asarray(array), name)
        if np.ma.getmask(array) is not np.ma.nomask:
            self._masks.append(self.layout.arrange(np.ma.getmask(array), name))
        return data

    def read(self, tile: Tile) -> Reading:
        """Return a checked copy of `tile`, which is of one plane."""

        def load(array: NDArray[Any]) -> Plane:
            return np.array(array[tile.key], np.float64, order="C")

        values, exposure = load(self._counts), load(self._exposure)
        maps = {name: load(array) for name, array in self._maps.items()}
        missing = exposure == 0
        for plane in (values, exposure, *maps.values()):
            missing |= np.isnan(plane)
        for mask in self._masks:
            missing |= mask[tile.key] != 0
        exposure[missing] = 0
        if exposure.min() < 0 or exposure.max() == np.inf:
            raise ValueError("exposure holds negative or infinite values: set those pixels to 0")
        missing |= exposure < _LEAST_EXPOSURE * exposure.max()
        values[missing] = exposure[missing] = 0
        if np.isinf(values).any():
            raise ValueError("counts holds infinite values: set them to NaN or mask them, to be filled in")
        for name, plane in maps.items():
            _complete_map(plane, name, missing)
        return Reading(values, exposure, stored_dtype=self.stored_dtype, **self.units.numbers, **maps)


def read_photons(images: Images, tile: Tile) -> list[Photons]:
    """Return each plane of `tile`. An image has one."""
    planes = [to_photons(images.read(layer)) for layer in tile.layers()]
    return planes if tile.planes is None else in_common(planes)


def _complete_map(plane: Plane, name: str, missing: Flags) -> None:
    """Check a map of gain or offset, and give the typical value to missing pixels that have none."""
    usable = np.isfinite(plane) & (plane > 0 if name == "gain" else True)
    if not (usable | missing).all():
        raise ValueError(
            f"{name} must be finite{' and positive' * (name == 'gain')}, but its map holds "
            f"{plane[~usable & ~missing][0]:g}: mask those pixels, or set them to NaN, to be filled in"
        )
    if not usable.all():
        plane[~usable] = np.median(plane[usable]) if usable.any() else getattr(PHOTONS, name)
