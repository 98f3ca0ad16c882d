"""`denoise_labelled`."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from ..._detector.conversion import as_array, is_dask, is_instance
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
    mask: Any = None,
    exposure: Any = None,
    gain: Any = 1.0,
    offset: Any = 0.0,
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
        a signal's two signal axes; for spectra, it is their first two navigation axes. Without such labels it
        is the last two axes, as for `denoise`. The mask of an NDData marks missing pixels.
    channel_axis, joint_axis : int or str, optional
        As for `denoise`, or by name: a dimension, a WCS axis such as ``"FREQ"``, or a HyperSpy axis.
        Numbers count the axes of the bare array, ``data.data``.
    psf, mask, exposure, gain, offset
        As for `denoise`, or labelled as `data` is. A DataArray is matched to `data` by its dimensions' names.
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
    container = _container(data)
    counts = container.values()
    axes = _axis_numbers(container, channel_axis=channel_axis, joint_axis=joint_axis)
    maps = {"mask": mask, "exposure": exposure, "gain": gain, "offset": offset}
    maps = {name: container.bare_map(value, name) for name, value in maps.items()}

    last_two = [axis for axis in range(counts.ndim) if axis not in axes.values()][-2:]
    image = container.image_axes(set(axes.values())) or last_two
    order = list(range(counts.ndim))
    if image != last_two:
        order = [*(axis for axis in order if axis not in image), *image]
        maps = {name: _transposed(value, order, name) for name, value in maps.items()}
    options: dict[str, Any] = {key: order.index(axis) for key, axis in axes.items()}
    if not axes and counts.ndim > 2 and container.image_axes(set()):
        options["channel_axis"] = 0  # the labels say where the image is, however narrow it may be
    if psf is not None:
        options["psf"] = container.bare_psf(psf, image)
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
    return container.relabel(estimate, exposure, deblurred=psf is not None)


def _container(data: object) -> Container:
    if is_data_array(data):
        return DataArrayContainer(data)
    if is_nddata(data):
        return NDDataContainer(data)
    if is_signal(data):
        return SignalContainer(data)
    if is_instance(data, "xarray", "Dataset"):
        raise TypeError("data is a whole Dataset: pass one of its variables, as in dataset['counts']")
    raise TypeError(
        "data must be an xarray DataArray, an astropy NDData or CCDData, or a HyperSpy signal, not "
        f"{type(data).__name__}: pass bare arrays and tensors to denoise"
    )


def _axis_numbers(container: Container, **given: int | str | None) -> dict[str, int]:
    """Return the number of each axis that was `given`, by the name of its argument."""
    names = container.names()
    axes = {key: _axis_number(axis, names, key) for key, axis in given.items() if axis is not None}
    if len(set(axes.values())) < len(axes):
        raise ValueError(
            f"channel_axis and joint_axis are both {given['joint_axis']!r}: pass only one of them"
        )
    return axes


def _axis_number(axis: Any, names: Sequence[Hashable | None], argument: str) -> int:
    """Find an axis by its number, its name or, failing that, its name in another case."""
    if isinstance(axis, Integral) and not isinstance(axis, bool):
        if not -len(names) <= int(axis) < len(names):
            raise ValueError(f"{argument} is {axis}, but the data has only {len(names)} axes")
        return int(axis) % len(names)
    if not isinstance(axis, str):
        raise TypeError(f"{argument} must be the name or number of one axis, not {axis!r}")
    found = [number for number, name in enumerate(names) if name == axis]
    if not found:
        lowered = [name.lower() if isinstance(name, str) else None for name in names]
        found = [number for number, name in enumerate(lowered) if name == axis.lower()]
    if len(found) != 1:
        raise ValueError(
            f"{argument} is {axis!r}, which names {'several' if found else 'none'} of the axes "
            f"{list(names)}: pass the name of one, or its number"
        )
    return found[0]


def _transposed(value: Any, order: list[int], name: str) -> Any:
    """Reorder a map as the counts are, unless it is one number or shaped as one image.

    A map with one axis is refused, as that could be the last axis either of the data or of the image.
    """
    if np.ndim(value) == 2 or np.shape(value) in ((), (1,)):
        return value
    if np.ndim(value) != len(order):
        raise ValueError(f"{name} is {np.ndim(value)}-D: give it the image's two axes, or all {len(order)}")
    return (value if is_dask(value) else as_array(value, name)).transpose(order)
