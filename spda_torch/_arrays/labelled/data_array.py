"""xarray's `DataArray`."""

from collections.abc import Hashable, Sequence
from typing import Any

from ..._detector.conversion import is_instance
from ..._limits import check_size
from .container import Container

# How the counts were packed in their file. Kept, they would round the estimate when it is saved.
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_TYPED_CODECS = ("filters", "serializer")  # of Zarr, which may be tied to the dtype


def is_data_array(value: object) -> bool:
    return is_instance(value, "xarray", "DataArray")


class DataArrayContainer(Container):
    def values(self) -> Any:
        return _bare(self.data)

    def names(self) -> Sequence[Hashable | None]:
        return self.data.dims

    def image_axes(self, taken: set[int]) -> list[int] | None:
        found = [axis for axis, name in enumerate(self.names()) if str(name).lower() in ("y", "x")]
        return found if len(found) == 2 and taken.isdisjoint(found) else None

    def bare_map(self, value: Any, name: str) -> Any:
        if not is_data_array(value):
            return value
        dims = self.data.dims
        for dim in value.dims:
            if dim not in dims:
                raise ValueError(f"{name} has a dimension {dim!r}, but the data has only {dims}: rename it")
            indexes = [array.indexes[dim] for array in (value, self.data) if dim in array.indexes]
            if value.sizes[dim] != self.data.sizes[dim] or (indexes and not indexes[0].equals(indexes[-1])):
                raise ValueError(
                    f"{name} and the data have different coordinates along {dim!r}: "
                    f"align them first, as with {name}.reindex_like(data)"
                )
        if not value.ndim:
            return _bare(value.compute())
        return _bare(value.expand_dims([dim for dim in dims if dim not in value.dims]).transpose(*dims))

    def bare_psf(self, psf: Any, image_axes: Sequence[int]) -> Any:
        if not is_data_array(psf):
            return psf
        dims = [self.data.dims[axis] for axis in image_axes]
        return (psf.transpose(..., *dims) if set(dims) <= set(psf.dims) else psf).to_numpy()

    def relabel(self, estimate: Any, exposure: Any, deblurred: bool) -> Any:
        counts, per = self.data.data, exposure.data if is_data_array(exposure) else exposure
        if _is_pint(counts):
            estimate = type(counts)(estimate, counts.units / per.units if _is_pint(per) else counts.units)
        result = self.data.copy(data=estimate)
        for key in (*_PACKING, *_TYPED_CODECS):
            result.encoding.pop(key, None)
        per_unit = exposure.attrs.get("units", "") if is_data_array(exposure) else ""
        if "units" in result.attrs and per_unit not in ("", "1"):
            result.attrs["units"] = f"{result.attrs['units']} / ({per_unit})"
        return result


def _is_pint(values: object) -> bool:
    return is_instance(values, "pint", "Quantity")


def _bare(array: Any) -> Any:
    if array.chunks is None:
        check_size(array.shape)  # it may still be in its file
    return array.data.magnitude if _is_pint(array.data) else array.data
