"""xarray's `DataArray`."""

from typing import Any

import numpy as np

from ..._detector.conversion import is_instance
from ..._labels.axes import Label
from ..._labels.grids import Grid
from ..._labels.missing import LIMITS, MARKS, marked_missing
from ..._limits import check_size
from .container import Container, masked

# How the counts were packed in their file. Kept, they would round the estimate when it is saved.
_PACKING = ("dtype", "scale_factor", "add_offset", "_Unsigned")
_TYPED_CODECS = ("filters", "serializer")  # of Zarr, which may be tied to the dtype


def is_data_array(value: object) -> bool:
    return is_instance(value, "xarray", "DataArray")


class DataArrayContainer(Container):
    def values(self) -> Any:
        array = self.data if self.data.ndim else self.data.compute()
        if array.chunks is None:
            check_size(array.shape)  # it may still be in its file
        values = array.data.magnitude if _is_pint(array.data) else array.data
        # xarray applies no valid range, and one that was given for packed values no longer fits.
        stale = LIMITS if array.encoding.keys() & {"scale_factor", "add_offset"} else ()
        return masked(
            values, marked_missing(values, {k: v for k, v in array.attrs.items() if k not in stale})
        )

    def grid(self) -> Grid:
        return Grid(self.data.shape, [self._label(dim) for dim in self.data.dims])

    def _label(self, dim: Any) -> Label:
        if dim not in self.data.coords or self.data[dim].ndim != 1:
            return Label(str(dim))
        values = self.data[dim].to_numpy()
        if values.dtype.kind in "mM":  # dates and durations
            return Label(str(dim), "s", (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s"))
        return Label(str(dim), str(self.data[dim].attrs.get("units", "")), values)

    def image_axes(self, taken: set[int]) -> list[int] | None:
        labels = enumerate(self.grid().labels)
        found = [axis for axis, label in labels if label.name.lower() in ("y", "x") and label.kind in "YX"]
        return found if len(found) == 2 and taken.isdisjoint(found) else None

    def places(self, value: Any, name: str) -> list[int] | None:
        if not is_data_array(value):
            return None
        dims = self.data.dims
        for dim, length in value.sizes.items():
            if dim not in dims:
                raise ValueError(f"{name} has a dimension {dim!r}, but the data has only {dims}: rename it")
            if length == 1 < self.data.sizes[dim]:  # xarray does not broadcast these either
                raise ValueError(f"{name} and the data have different coordinates along {dim!r}: squeeze it")
        return [dims.index(dim) for dim in value.dims]

    def relabel(self, estimate: Any, exposure: Any, deblurred: bool) -> Any:
        counts, per = self.data.data, exposure.data if is_data_array(exposure) else exposure
        if _is_pint(counts):
            estimate = type(counts)(estimate, counts.units / per.units if _is_pint(per) else counts.units)
        result = self.data.copy(data=estimate)
        for key in (*_PACKING, *_TYPED_CODECS, *MARKS):
            result.encoding.pop(key, None)
        result.attrs = {key: value for key, value in result.attrs.items() if key not in MARKS}
        per_unit = exposure.attrs.get("units", "") if is_data_array(exposure) else ""
        if "units" in result.attrs and per_unit not in ("", "1"):
            result.attrs["units"] = f"{result.attrs['units']} / ({per_unit})"
        return result


def _is_pint(values: object) -> bool:
    return is_instance(values, "pint", "Quantity")
