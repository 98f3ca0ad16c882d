"""OME-Zarr 0.4 and 0.5, and plain Zarr arrays, through zarr and Dask. Nothing is loaded until it is used."""

import base64
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._detector.warning import warn
from ..._extras import require
from ..._labels.axes import Label, with_unnamed_as
from ..._labels.missing import marked_missing, sentinel, unapplied_scaling
from ..errors import FormatError, check_header, damaged, unsupported
from ..image import Image
from ..reader import NUMERIC, Candidate, Options, Rank
from ..record import RECORD_KEY, Record

zarr = require("zarr", "dask", "Zarr")
da = require("dask.array", "dask", "Zarr")

_ZARR_3 = not zarr.__version__.startswith("2.")
_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}
_OTHER_TYPES = {"E": "spectrum", "H": "lifetime"}
_SPELT_OUT = {"um": "micrometer", "s": "second", "ns": "nanosecond"}
_CHUNK_SIDE = 1024  # Also the size at which the pyramid stops: a viewer shows that much at once.
_LONGEST_AXIS = 2**24  # Its coordinates are held in memory.
_TASK_BYTES = 2**24  # Tiny chunks are read several to a task, or the graph would outgrow the image.


@dataclass(frozen=True)
class Multiscale:
    """The metadata of an image, for its finest level."""

    axes: list[dict[str, Any]]
    scale: list[float]
    translation: list[float]
    version: str = "0.4"
    name: str = "denoised"
    omero: dict[str, Any] = field(default_factory=dict)
    """Names, colours and display ranges of the channels."""


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    if not _ZARR_3 and (path / "zarr.json").exists():
        raise FormatError(
            "is in version 3 of the Zarr format, which needs a newer library: pip install 'zarr>=3'"
        )
    yield list(_search(zarr.open(path, mode="r"), ""))


def _search(node: Any, path: str, group: Any = ()) -> Iterator[Candidate]:
    """The images at `node` or below it, such as the fields of a plate."""
    if isinstance(node, zarr.Array):
        if node.dtype.kind in NUMERIC:
            yield Candidate((path or "0",), node.shape, partial(_load_plain, node, group), lazy=True)
        return
    attributes = dict(node.attrs)
    ome = attributes.get("ome", attributes)
    if "multiscales" not in ome:
        for name in sorted(node.keys()):
            yield from _search(node[name], f"{path}/{name}".lstrip("/"), node)
        return
    for index, entry in enumerate(ome["multiscales"]):
        finest = entry["datasets"][0]["path"]
        if finest not in node:
            raise FormatError(
                f"lacks its array {finest!r}, which its metadata names: copy the whole folder again"
            )
        key = f"{path}/{index}".lstrip("/") if index else path
        names = (key or "0", entry.get("name") or "")
        load = partial(_load, node[finest], entry, ome, "labels" in node)
        yield Candidate(names, node[finest].shape, load, Rank.MINOR if index else Rank.NORMAL, lazy=True)


def _decoded(array: Any, key: Any, *_: Any, **__: Any) -> np.ndarray:
    try:
        return np.asarray(array[key])
    except (ValueError, RuntimeError, EOFError) as error:  # What the codecs raise.
        raise damaged(f"a chunk cannot be decoded: {error}") from error


def _lazily(array: Any) -> Any:
    """`array` in Dask, NaN where missing. Small chunks are joined, last axis first, up to `_TASK_BYTES`."""
    check_header(array.chunks)
    if max(array.shape) > _LONGEST_AXIS:
        raise FormatError(f"has shape {array.shape}, past the limit of {_LONGEST_AXIS:,} a side: split it")
    chunks = list(array.chunks)
    for axis in reversed(range(array.ndim)):
        fitting = _TASK_BYTES // (math.prod(chunks) * array.dtype.itemsize)
        most = math.ceil(_CHUNK_SIDE / chunks[axis]) if axis >= array.ndim - 2 else fitting
        chunks[axis] = min(array.shape[axis], chunks[axis] * max(1, min(fitting, most)))
    values, attributes = da.from_array(array, tuple(chunks), name=False, getitem=_decoded), dict(array.attrs)
    if isinstance(fill := attributes.get("_FillValue"), str) and fill.endswith("="):  # xarray's floats.
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value:  # Where xarray has it in version 2.
        attributes.setdefault("_FillValue", array.fill_value)
    for scaling in unapplied_scaling(attributes):
        warn(f"the result will lack {scaling}")
    missing = marked_missing(values, attributes, sentinel(array.fill_value, array.dtype))
    return values if missing is None else da.where(missing, np.float32("nan"), values)


def _load_plain(array: Any, group: Any) -> Image:
    metadata = getattr(array, "metadata", None)  # Only zarr 3 has it.
    names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(metadata, "dimension_names", None)
    values, labels = _lazily(array), []
    for name, length in zip(names or [""] * array.ndim, array.shape, strict=True):
        beside = group[name] if name and name in group else None  # As xarray stores coordinates.
        if isinstance(beside, zarr.Array) and beside.shape == (length,) and beside.dtype.kind in "uif":
            labels.append(Label(name, str(beside.attrs.get("units", "")), np.asarray(beside[:])))
        else:
            labels.append(Label(name or ""))
    return Image.labelled(values, labels)


def _describe(entry: dict[str, Any], ome: dict[str, Any], ndim: int) -> Multiscale:
    if "coordinateSystems" in entry:
        raise unsupported("the coordinate systems of OME-Zarr 0.6")
    # Before 0.4 axes were bare names, and before 0.3 they were always these five.
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in entry.get("axes", "tczyx"[-ndim:])]
    scale, translation = np.ones(ndim), np.zeros(ndim)
    for owner in (entry["datasets"][0], entry):
        for step in owner.get("coordinateTransformations") or ():
            scale = scale * step.get("scale", 1)
            translation = translation * step.get("scale", 1) + step.get("translation", 0)
    version = "0.5" if str(ome.get("version", "")).startswith("0.5") else "0.4"
    name, omero = entry.get("name") or Multiscale.name, ome.get("omero") or {}
    return Multiscale(axes, scale.tolist(), translation.tolist(), version, name, omero)


def _load(array: Any, entry: dict[str, Any], ome: dict[str, Any], has_labels: bool) -> Image:
    if has_labels:
        warn("its label images are not copied")
    values, multiscale = _lazily(array), _describe(entry, ome, array.ndim)
    labels = [
        Label.even(str(axis["name"]), length, step, axis.get("unit") or "", start)
        for axis, length, step, start in zip(
            multiscale.axes, array.shape, multiscale.scale, multiscale.translation, strict=True
        )
    ]
    by_type = {"time": "T", "channel": "C"} | {name: letter for letter, name in _OTHER_TYPES.items()}
    kinds = [
        by_type.get(axis.get("type", ""), label.kind)
        for axis, label in zip(multiscale.axes, labels, strict=True)
    ]
    channels = tuple(channel.get("label", "") for channel in multiscale.omero.get("channels", ()))
    image = Image.labelled(values, labels, kinds, channels=channels, native={"ome_zarr": multiscale})
    # Axes that lacked a type get one, as the version that is written requires.
    typed = [_typed(letter) | axis for letter, axis in zip(image.letters, multiscale.axes, strict=True)]
    return replace(image, native={"ome_zarr": replace(multiscale, axes=typed)})


def _typed(letter: str) -> dict[str, Any]:
    return {"type": _TYPES.get(letter) or _OTHER_TYPES.get(letter, "other")}


def _letters(image: Image) -> str:
    """Unnamed axes become z and time, as in OME-TIFF."""
    return with_unnamed_as(image.letters, "ZT")


def conforming_order(image: Image) -> list[int]:
    """The axes as OME-Zarr requires them: time, a channel or other axis, then z, y and x."""
    places = [{"T": 0, "Z": 2, "Y": 3, "X": 4}.get(letter, 1) for letter in _letters(image)]
    return sorted(range(len(places)), key=places.__getitem__)


def _conformed(image: Image) -> Image:
    """`image` in `conforming_order`, with at most one axis besides T, Z, Y and X."""
    image = replace(image, axes=_letters(image), missing=None).transposed(conforming_order(image))
    others = [axis for axis, letter in enumerate(image.axes) if letter not in "TZYX"]
    long = [axis for axis in others if image.data.shape[axis] > 1]
    if len(long) > 1:
        raise FormatError(
            f"OME-Zarr cannot hold axes {image.axes}, only one besides T, Z, Y and X: write .h5"
        )
    kept = [axis for axis in range(image.data.ndim) if axis not in others or axis == (long or others)[0]]
    return replace(
        image,
        data=image.data[tuple(slice(None) if axis in kept else 0 for axis in range(image.data.ndim))],
        axes="".join(image.axes[axis] for axis in kept),
        labels=tuple(label for axis, label in enumerate(image.labels) if axis in kept),
    )


def _describe_afresh(image: Image) -> Multiscale:
    axes, scale, translation = [], [], []
    for place, letter in enumerate(image.letters):
        label = image.label(place)
        name = letter.lower() if letter in "TCZYX" else label.name or "other"
        step, unit, start = label.step, label.unit, 0.0
        if label.values is not None and step:
            start = float(label.values[0])
        elif label.values is not None and len(label.values) > 1:
            warn(f"OME-Zarr cannot hold the uneven coordinates along {name}: write .h5")
        if letter in image.spacing:
            start *= image.spacing[letter] / abs(step or 1)
            step, unit = math.copysign(image.spacing[letter], step or 1), "s" if letter == "T" else "um"
        spelt = {"unit": _SPELT_OUT.get(unit, unit)} if step and unit else {}
        axes.append({"name": name, **_typed(letter), **spelt})
        scale.append(step or 1.0)
        translation.append(start)
    if not (image.channels and "C" in image.letters):
        return Multiscale(axes, scale, translation)
    # The format has no names for channels without a colour and a range to show them in.
    top = float(image.data.max()) or 1.0
    window = {"min": 0.0, "max": top, "start": 0.0, "end": top}
    channels = [{"label": name, "color": "FFFFFF", "window": window} for name in image.channels]
    return Multiscale(axes, scale, translation, omero={"channels": channels})


def check(image: Image, dtype: str) -> None:
    if "ome_zarr" not in image.native:
        _conformed(image)


def write(path: Path, image: Image, record: Record) -> None:
    """A Dask array is computed on the active scheduler, whose workers write its chunks."""
    multiscale = image.native.get("ome_zarr")
    if multiscale is None:
        image = _conformed(image)
        multiscale = _describe_afresh(image)
    zarr_format = 3 if multiscale.version == "0.5" else 2
    options = {"zarr_format": zarr_format} if _ZARR_3 else {}
    group = zarr.open_group(path.absolute(), mode="w", **options)
    datasets = _store_pyramid(group, image, multiscale)
    entry = {"name": multiscale.name, "axes": multiscale.axes, "datasets": datasets, "type": "mean"}
    omero = {"omero": multiscale.omero} if multiscale.omero else {}
    if multiscale.version == "0.5":
        group.attrs.update({"ome": {"version": multiscale.version, "multiscales": [entry], **omero}})
    else:
        group.attrs.update({"multiscales": [{"version": multiscale.version, **entry}], **omero})
    group.attrs[RECORD_KEY] = record


def _store_pyramid(group: Any, image: Image, multiscale: Multiscale) -> list[dict[str, Any]]:
    """Store `image` and its 2x2 means, level by level, and return the metadata of each level."""
    level = da.asarray(image.data)
    scale, translation = np.array(multiscale.scale, float), np.array(multiscale.translation, float)
    datasets: list[dict[str, Any]] = []
    while True:
        name = str(len(datasets))
        stored = _store(group, name, level, image.image_axes, multiscale)
        steps = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": translation.tolist()},
        ]
        datasets.append({"path": name, "coordinateTransformations": steps})
        if max(level.shape[axis] for axis in image.image_axes) <= _CHUNK_SIDE:
            return datasets
        halved = [axis for axis in image.image_axes if level.shape[axis] > 1]
        # From the stored level, so that nothing is denoised twice.
        means = da.coarsen(np.mean, da.from_zarr(stored), dict.fromkeys(halved, 2), trim_excess=True)
        level = (means if level.dtype.kind == "f" else means.round()).astype(level.dtype)
        translation[halved] += scale[halved] / 2
        scale[halved] *= 2


def _store(group: Any, name: str, level: Any, image_axes: tuple[int, int], multiscale: Multiscale) -> Any:
    chunks = tuple(
        min(length, _CHUNK_SIDE) if axis in image_axes else 1 for axis, length in enumerate(level.shape)
    )
    layout: dict[str, Any] = {"shape": level.shape, "chunks": chunks, "dtype": level.dtype, "fill_value": 0}
    if not _ZARR_3:
        array = group.create(name, **layout, dimension_separator="/")
    elif multiscale.version == "0.5":
        array = group.create_array(name, **layout, dimension_names=[axis["name"] for axis in multiscale.axes])
    else:
        array = group.create_array(name, **layout, chunk_key_encoding={"name": "v2", "separator": "/"})
    # Each task covers whole chunks, so no two write to one file and no lock is needed.
    tasks = [chunks[axis] if axis in image_axes else size for axis, size in enumerate(level.chunksize)]
    da.store(level.rechunk(tuple(tasks)), array, lock=False)
    return array
