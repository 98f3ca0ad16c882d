"""astropy's `NDData`, and its subclasses such as `CCDData`."""

from collections.abc import Hashable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from ..._detector.conversion import dask_array, is_dask, is_instance
from .container import Container

# Cards that describe the stored counts, and would be false of the estimate.
_STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_ONE_PHOTON = ("", "photon", "electron", "count")


def is_nddata(value: object) -> bool:
    return is_instance(value, "astropy.nddata", "NDData")


class NDDataContainer(Container):
    def values(self) -> Any:
        return _bare(self.data)

    def names(self) -> Sequence[Hashable | None]:
        wcs = self._wcs()
        if wcs is None:
            return [None] * self.data.data.ndim
        if is_instance(wcs, "astropy.wcs", "WCS"):  # "RA---TAN" is the axis RA, with its projection
            return [kind.partition("-")[0] or None for kind in wcs.wcs.ctype][::-1]
        return [name or None for name in wcs.pixel_axis_names][::-1]

    def image_axes(self, taken: set[int]) -> list[int] | None:
        wcs = self._wcs()
        if not (is_instance(wcs, "astropy.wcs", "WCS") and wcs.has_celestial):
            return None
        sky = sorted(wcs.naxis - 1 - axis for axis in (wcs.wcs.lng, wcs.wcs.lat))
        return sky if taken.isdisjoint(sky) else None

    def _wcs(self) -> Any:
        """Return the low-level WCS, if it has the data's axes: a header may describe more, or fewer."""
        wcs = getattr(self.data.wcs, "low_level_wcs", None)
        return wcs if wcs is not None and wcs.pixel_n_dim == self.data.data.ndim else None

    def bare_map(self, value: Any, name: str) -> Any:
        unit, own = _unit(value), self.data.unit
        if unit is not None and own is not None:
            if name == "offset" and unit not in (own, ""):
                raise ValueError(f"offset is in {unit}, but the data is in {own}: convert it first")
            if name == "gain" and unit != "" and not any(own / unit == photon for photon in _ONE_PHOTON):
                raise ValueError(
                    f"gain is in {unit}, but must be in {own} for each photon: "
                    "for a gain in electrons per ADU, pass 1 / gain"
                )
        return _bare(value)

    def bare_psf(self, psf: Any, image_axes: Sequence[int]) -> Any:
        sky = NDDataContainer(psf).image_axes(set()) if is_nddata(psf) else None
        return _bare(psf) if sky is None else np.moveaxis(_bare(psf), sky, (-2, -1))

    def relabel(self, estimate: Any, exposure: Any, deblurred: bool) -> Any:
        kept = ["mask", "wcs", "meta", "flags", *([] if deblurred else ["psf"])]
        labels: dict[str, Any] = {name: deepcopy(getattr(self.data, name, None)) for name in kept}
        labels = {name: value for name, value in labels.items() if value is not None}
        meta, unit = labels.get("meta", {}), self.data.unit
        for card in _STALE_CARDS:
            meta.pop(card, None)
        if unit is not None and _unit(exposure) is not None:
            unit = unit / _unit(exposure)
            if "BUNIT" in meta:
                meta["BUNIT"] = unit.to_string()
        return type(self.data)(estimate, unit=unit, **labels)


def _is_quantity(value: object) -> bool:
    return is_instance(value, "astropy.units", "Quantity")


def _unit(value: Any) -> Any:
    return value.unit if is_nddata(value) or _is_quantity(value) else None


def _bare(value: Any) -> Any:
    if _is_quantity(value):
        return value.value
    if not is_nddata(value):
        return value
    if value.mask is None:
        return value.data
    arrays = dask_array() if is_dask(value.data) else np
    return arrays.ma.masked_array(value.data, arrays.broadcast_to(value.mask != 0, value.data.shape))
