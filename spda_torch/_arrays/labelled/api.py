"""`denoise_labelled`."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from ..._detector.conversion import as_array, is_dask, is_instance, nan_where_masked
from ..._labels.axes import channel_place, image_places, warn_of_sides
from ..._labels.grids import Grid, line_up
from ..._labels.psf import Roles, line_up_psf
from ..._tiling.device import Device
from ..._tiling.solvers import Preset
from ..api import denoise
from .container import Container
from .data_array import DataArrayContainer, is_data_array
from .hyperspy_signal import SignalContainer, is_signal
from .nddata import NDDataContainer, is_nddata

_Labelled = TypeVar("_Labelled")


def denoise_labelled(
    data: _Labelled,
    preset: Preset = "auto",
    *,
    channel_axis: int | str | None = None,
    joint_axis: int | str | None = None,
    psf: Any = None,
    volume_psf: Any = None,
    mask: Any = None,
    exposure: Any = None,
    gain: Any = None,
    offset: Any = None,
    dictionary: Any = None,
    device: Device = None,
    seed: int = 0,
    progress: bool = False,
) -> _Labelled:
    """Denoise as `denoise` does, and give back what went in, with its coordinates, units and metadata.

    Parameters
    ----------
    data : xarray.DataArray, astropy.nddata.NDData or hyperspy.signals.BaseSignal
        It is never changed. The image is a DataArray's dimensions ``y`` and ``x``, the sky axes of a WCS, or
        a signal's two signal axes. Failing those, it is the last two axes that may be space, as in a file:
        not energy, time or channels. Masks and fill values mark missing pixels.
    channel_axis, joint_axis : int or str, optional
        As for `denoise`, or by name: a dimension, a WCS axis such as ``"FREQ"``, or a HyperSpy axis.
        Numbers count the axes of the bare array, ``data.data``.
    psf, volume_psf, mask, exposure, gain, offset
        As for `denoise`, or labelled as `data` is. Axes are then matched by their labels, and a map is
        cropped or shifted where its coordinates differ from the data's by whole pixels.
    preset, dictionary, device, seed, progress
        As for `denoise`.

    Returns
    -------
    DataArray, NDData or signal
        Of the class of `data`, and lazy if that was. If `exposure` has a unit, it is per that unit. What was
        true only of the counts is left out: their uncertainty, and how they were packed in a file.

    Examples
    --------
    >>> values = numpy.random.default_rng(0).poisson(2, (32, 32, 3))
    >>> counts = xarray.DataArray(values, dims=("y", "x", "band"))
    >>> spda_torch.denoise_labelled(counts, "fast", channel_axis="band").dims
    ('y', 'x', 'band')
    """
    if (container := _container(data)) is None:
        raise _not_labelled(data)
    counts, grid = container.values(), container.grid()
    axes = _axis_numbers(grid, channel_axis=channel_axis, joint_axis=joint_axis)
    taken, kinds = set(axes.values()), [label.kind for label in grid.labels]
    image, is_marked = _image_axes(container, taken)
    warn_of_sides(kinds, image, "name it as channel_axis or joint_axis, or rename it if it is space")

    order = list(range(counts.ndim))
    if image != [axis for axis in order if axis not in taken][-2:]:
        order = [*(axis for axis in order if axis not in image), *image]
    maps = {"mask": mask, "exposure": exposure, "gain": gain, "offset": offset}
    for name, value in maps.items():
        maps[name] = _transposed(_bare_map(value, name, container, image), order, name, channel_axis)
    others = [axis for axis in order if axis not in (*image, *taken)]
    if is_marked and others and (channel := channel_place(kinds, others, counts.shape[image[1]])) is not None:
        axes.setdefault("channel_axis", channel)
    options: dict[str, Any] = {key: order.index(axis) for key, axis in axes.items()}
    roles = Roles(image, axes.get("joint_axis"), axes.get("channel_axis"))
    psfs = {name: value for name, value in (("psf", psf), ("volume_psf", volume_psf)) if value is not None}
    options |= {name: _bare_psf(value, name, grid, roles) for name, value in psfs.items()}
    estimate = denoise(
        counts.transpose(order),
        preset,
        **options,
        **maps,
        dictionary=dictionary,
        device=device,
        seed=seed,
        progress=progress,
    )
    estimate = estimate.transpose(np.argsort(order).tolist())
    return container.relabel(estimate, exposure, deblurred=bool(psfs))


def _container(data: object) -> Container | None:
    kinds = ((is_data_array, DataArrayContainer), (is_nddata, NDDataContainer), (is_signal, SignalContainer))
    return next((container(data) for matches, container in kinds if matches(data)), None)


def _not_labelled(data: object) -> TypeError:
    if is_instance(data, "xarray", "Dataset"):
        return TypeError("data is a whole Dataset: pass one of its variables, as in dataset['counts']")
    return TypeError(
        "data must be an xarray DataArray, an astropy NDData or CCDData, or a HyperSpy signal, not "
        f"{type(data).__name__}: pass bare arrays and tensors to denoise"
    )


def _image_axes(container: Container, taken: set[int]) -> tuple[list[int], bool]:
    """Return the image's axes, and whether the labels tell them."""
    grid = container.grid()
    kinds = [label.kind for label in grid.labels]
    if marked := container.image_axes(taken):
        return list(marked), True
    if set(kinds) <= {"Q"}:
        return [axis for axis in range(len(kinds)) if axis not in taken][-2:], False
    image = image_places(kinds, grid.shape, taken)
    return image, len(kinds) - 1 not in image or kinds[-1] != "Q"


def _bare_map(value: Any, name: str, container: Container, image: list[int]) -> Any:
    """Return the argument `name` as an array or a number. One with labels gets all the axes of the data."""
    guess, grid = container.places(value, name), container.grid()
    if (side := _container(value)) is None:
        if np.ndim(value) == 1 and len(grid.shape) > 2 and 1 < len(value) in grid.shape[:-1]:
            raise ValueError(f"{name} is 1-D, and may lie along several axes: give it all {len(grid.shape)}")
        return value.value if is_instance(value, "astropy.units", "Quantity") else value
    values, own = side.values(), side.grid()
    if not values.ndim or len(image) < 2:
        return values
    if guess is None:
        if values.ndim != 2 and all(label.only_indices and not label.name for label in own.labels):
            return _bare_map(values, name, container, image)
        guess = image if values.ndim == 2 else list(range(len(grid.shape) - values.ndim, len(grid.shape)))
    return line_up(values, own, grid, image, guess, name)


def _bare_psf(psf: Any, name: str, grid: Grid, roles: Roles) -> Any:
    if (side := _container(psf)) is None:
        return psf
    own, kernels = side.grid(), nan_where_masked(as_array(side.values(), name))
    if min(kernels.ndim, len(roles.image)) < 2:
        return kernels  # for `denoise` to refuse
    names = [label.name or None for label in own.labels]
    sides = [names.index(wanted) for axis in roles.image if (wanted := grid.labels[axis].name) in names]
    if len(set(sides)) < 2:
        sides = [0, 1] if kernels.ndim == 2 else _image_axes(side, set())[0]
    return line_up_psf(kernels, own, sides, grid, roles, name == "volume_psf", name)


def _axis_numbers(grid: Grid, **given: int | str | None) -> dict[str, int]:
    """Return the number of each axis that was `given`, by the name of its argument."""
    names = [label.name for label in grid.labels]
    axes = {key: _axis_number(axis, names, key) for key, axis in given.items() if axis is not None}
    if len(set(axes.values())) < len(axes):
        raise ValueError(
            f"channel_axis and joint_axis are both {given['joint_axis']!r}: pass only one of them"
        )
    return axes


def _axis_number(axis: Any, names: Sequence[str], argument: str) -> int:
    """Find an axis by its number, its name or, failing that, its name in another case."""
    if isinstance(axis, Integral) and not isinstance(axis, bool):
        if not -len(names) <= int(axis) < len(names):
            raise ValueError(f"{argument} is {axis}, but the data has only {len(names)} axes")
        return int(axis) % len(names)
    if not isinstance(axis, str):
        raise TypeError(f"{argument} must be the name or number of one axis, not {axis!r}")
    found = [number for number, name in enumerate(names) if name == axis]
    if not found:
        found = [number for number, name in enumerate(names) if name.lower() == axis.lower()]
    if len(found) != 1:
        raise ValueError(
            f"{argument} is {axis!r}, which names {'several' if found else 'none'} of the axes "
            f"{list(names)}: pass the name of one, or its number"
        )
    return found[0]


def _transposed(value: Any, order: list[int], name: str, channel_axis: object) -> Any:
    """Reorder a map as the counts are, unless it is one number or shaped as one image.

    A map with one axis is refused, as that could be the last axis either of the data or of the image.
    """
    if np.ndim(value) == 2 or np.shape(value) in ((), (1,)):
        return value
    array, lacking = value if is_dask(value) else as_array(value, name), len(order) - np.ndim(value)
    if order == sorted(order):  # it lacks the first axes, and not one that only the labels call channels
        return array[(None,) * lacking] if channel_axis is None and array.ndim > 2 else array
    if lacking:
        raise ValueError(f"{name} is {array.ndim}-D: give it the image's two axes, or all {len(order)}")
    return array.transpose(order)
