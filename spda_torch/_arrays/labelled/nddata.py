"""astropy's `NDData`, and its subclasses such as `CCDData`."""

from copy import deepcopy
from typing import Any

from ..._detector.conversion import is_instance
from ..._labels.axes import Label
from ..._labels.grids import Grid
from ..._labels.sky import STALE_CARDS, describe
from .container import Container, masked

_ONE_PHOTON = ("", "photon", "electron", "count")


def is_nddata(value: object) -> bool:
    return is_instance(value, "astropy.nddata", "NDData")


class NDDataContainer(Container):
    def values(self) -> Any:
        values, meta = masked(self.data.data, self.data.mask), self.data.meta
        if values.dtype.kind in "iu" and isinstance(blank := meta.get("BLANK"), int):
            return masked(values, self.data.data == blank + meta.get("BZERO", 0))
        return values

    def grid(self) -> Grid:
        shape, wcs = self.data.data.shape, getattr(self.data.wcs, "low_level_wcs", None)
        if wcs is None or wcs.pixel_n_dim != len(shape):  # a header may describe more axes, or fewer
            return Grid(shape, [Label()] * len(shape))
        return Grid(shape, *describe(wcs, shape))

    def image_axes(self, taken: set[int]) -> tuple[int, ...] | None:
        sky = self.grid().sky
        return sky.axes if sky and taken.isdisjoint(sky.axes) else None

    def places(self, value: Any, name: str) -> None:
        unit, own = _unit(value), self.data.unit
        if unit is not None and own is not None:
            if name == "offset" and unit not in (own, ""):
                raise ValueError(f"offset is in {unit}, but the data is in {own}: convert it first")
            if name == "gain" and unit != "" and not any(own / unit == photon for photon in _ONE_PHOTON):
                raise ValueError(
                    f"gain is in {unit}, but must be in {own} for each photon: "
                    "for a gain in electrons per ADU, pass 1 / gain"
                )

    def relabel(self, estimate: Any, exposure: Any, deblurred: bool) -> Any:
        kept = ["mask", "wcs", "meta", "flags", *([] if deblurred else ["psf"])]
        labels: dict[str, Any] = {name: deepcopy(getattr(self.data, name, None)) for name in kept}
        labels = {name: value for name, value in labels.items() if value is not None}
        meta, unit = labels.get("meta", {}), self.data.unit
        for card in STALE_CARDS:
            meta.pop(card, None)
        if unit is not None and _unit(exposure) is not None:
            unit = unit / _unit(exposure)
            if "BUNIT" in meta:
                meta["BUNIT"] = unit.to_string()
        return type(self.data)(estimate, unit=unit, **labels)


def _unit(value: Any) -> Any:
    return value.unit if is_nddata(value) or is_instance(value, "astropy.units", "Quantity") else None
