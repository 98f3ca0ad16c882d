"""HDF5 and NeXus, through h5py."""

import json
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from spda_torch._files import hdf5_file, hdf5_layout, nexus
from spda_torch._files.axes import Label, unit_size
from spda_torch._files.errors import FormatError
from spda_torch._files.hdf5_file import Tree, h5py, text
from spda_torch._files.image import Image
from spda_torch._files.reader import Candidate, Options, Rank, is_image, rank_by_shape
from spda_torch._files.record import RECORD_KEY, Record, record_text

# Fiji and ilastik keep the pixel size here, slowest axis first.
_SPACING = "element_size_um"
_CHANNELS = "channel_names"
# NeXus's and netCDF's attributes that turn stored values into physical ones, and the values that do nothing.
_SCALING = {"scaling_factor": 1, "scale_factor": 1, "add_offset": 0}


@contextmanager
def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    with hdf5_file.opened(path) as file:
        yield _candidates(hdf5_file.walk(file))


def _candidates(tree: Tree) -> list[Candidate]:
    signals, default = nexus.signals(tree), nexus.default_group(tree)
    # Of several signals, the file may single one out.
    main = [path for path in signals if tree.groups.get(posixpath.dirname(path)) == default] or signals
    paths: dict[Any, list[str]] = {}
    for path, node in sorted(tree.datasets.items(), key=lambda item: item[0] not in signals):
        if node.shape and is_image(node.shape) and node.dtype.kind in "buifc":
            paths.setdefault(node, []).append(path)
    # A small matrix must not stand in for data that is elsewhere, or is no image.
    least = Rank.ON_REQUEST if nexus.is_nexus(tree) or tree.unreachable else Rank.MINOR
    found = []
    for node, (path, *aliases) in paths.items():
        likely = rank_by_shape(node.shape) is Rank.NORMAL or any(dim.label for dim in node.dims)
        rank = Rank.MAIN if {path, *aliases} & set(main) else Rank.NORMAL if likely else least
        names = (path, "", *aliases, *(f"/{name}" for name in (path, *aliases)))
        found.append(Candidate(names, node.shape, partial(_load, tree, path, path in signals), rank))
    nothing_else = all(candidate.rank is Rank.ON_REQUEST for candidate in found)
    for path, reason in tree.unreachable.items():
        if path in main:
            rank = Rank.MAIN
        else:  # It may be the image: one such link stands for all, unless there is an image to read.
            rank, nothing_else = Rank.MINOR if nothing_else else Rank.ON_REQUEST, False
        found.append(Candidate((path, "", f"/{path}"), None, partial(_refuse_link, path, reason), rank))
    return found


def _refuse_link(path: str, reason: str) -> Image:
    raise FormatError(f"{path} is a link to {reason}")


def _load(tree: Tree, path: str, is_signal: bool) -> Image:
    dataset, group = tree.datasets[path], tree.groups[posixpath.dirname(path)]
    hdf5_file.check_readable(dataset)
    image = _with_axes(dataset[()], group, dataset)
    absent = [hdf5_file.unmapped(dataset)]
    if np.size(fill := dataset.attrs.get("_FillValue", ())) == 1:
        absent.append(image.data == np.ravel(fill)[0])
    detector = nexus.detector_of(tree, dataset, is_signal)
    if detector is not None:
        absent.append(nexus.rejected_pixels(detector, dataset))
        if image.letters.endswith("YX"):
            image = replace(image, spacing=nexus.pixel_size(detector) | image.spacing)
    masks = [mask for mask in absent if mask is not None]
    scaled = [key for key, idle in _SCALING.items() if np.any(dataset.attrs.get(key, idle) != idle)]
    return replace(
        image,
        missing=reduce(np.logical_or, masks) if masks else None,
        channels=tuple(map(text, np.ravel(dataset.attrs.get(_CHANNELS, [])))),
        native={"hdf5": hdf5_layout.read(tree, path)},
        only_native=tuple(f"the attribute {key}, which was not applied" for key in scaled),
    )


def _with_axes(data: np.ndarray, group: Any, dataset: Any) -> Image:
    named = nexus.labels(group, dataset)
    labels, steps = [], {}
    tags = _vigra_names(dataset)
    for axis, (dim, scale) in enumerate(zip(dataset.dims, hdf5_layout.scales_of(dataset), strict=True)):
        name = text(dim.label) or tags.get(axis) or (_name_of_scale(scale[0]) if scale else "")
        scaled = nexus.coordinates(name, scale[0] if scale else None, data.shape[axis])
        labels.append(named.get(axis, scaled))
        if scale and scale[0].shape == () and scale[0].dtype.kind in "uif":
            steps[axis] = float(scale[0][()])  # Huygens and Odemis store only the step.
    kinds, image_axes = [label.kind for label in labels], None
    meaning = nexus.interpretation(group, dataset)
    if meaning == "image":
        image_axes = (data.ndim - 2, data.ndim - 1)
    elif meaning in ("spectrum", "rgb-image", "rgba-image") and kinds[-1] == "Q":
        kinds[-1] = "E" if meaning == "spectrum" else "S"
    image = Image.labelled(data, labels, kinds, image_axes)
    spacing = {
        image.letters[axis]: step * size
        for axis, step in steps.items()
        if step > 0 and (size := unit_size(labels[axis].unit, image.letters[axis]))
    }
    sizes = np.ravel(dataset.attrs.get(_SPACING, []))[::-1]
    if sizes.dtype.kind in "uif":
        spacing |= {letter: float(size) for letter, size in zip("XYZ", sizes, strict=False) if size > 0}
    return replace(image, spacing=image.spacing | spacing)


def _vigra_names(dataset: Any) -> dict[int, str]:
    """ilastik and VIGRA name the axes in JSON."""
    try:
        return dict(enumerate(str(axis["key"]) for axis in json.loads(dataset.attrs["axistags"])["axes"]))
    except (KeyError, TypeError, ValueError):
        return {}


def _name_of_scale(scale: Any) -> str:
    name = text(scale.attrs.get("NAME", ""))
    # netCDF puts a sentence there, and the name in the path.
    return name if 0 < len(name.split()) <= 3 else posixpath.basename(text(scale.name or ""))


def write(path: Path, image: Image, record: Record) -> None:
    with h5py.File(path, "w") as file:
        if "hdf5" in image.native:
            dataset = hdf5_layout.write(file, image.native["hdf5"], image.data)
        else:
            dataset = _write_afresh(file, image)
        # Also in the source's layout, whose detector is not copied.
        if {"X", "Y"} <= image.spacing.keys() and _SPACING not in dataset.attrs:
            dataset.attrs[_SPACING] = [image.spacing[axis] for axis in "ZYX" if axis in image.spacing]
        dataset.attrs[RECORD_KEY] = record_text(record)


def _write_afresh(file: Any, image: Image) -> Any:
    """One dataset, with its axes both as dimension scales and as NeXus names them."""
    dataset = file.create_dataset("denoised", data=image.data)
    names: list[str] = []
    for axis, dim in enumerate(dataset.dims):
        label = image.label(axis) if image.axes or image.spacing or image.labels else Label()
        name = label.name.replace("/", "_").strip(". ")
        names.append(name + f"_{axis}" * (name in (*names, "denoised")) if name else ".")
        dim.label = name
        if label.values is not None:
            names[-1] = names[-1] if name else f"axis_{axis}"
            scale = file.create_dataset(names[-1], data=label.values)
            scale.attrs["units"] = label.unit
            scale.make_scale(names[-1])
            dim.attach_scale(scale)
    file.attrs.update(NX_class="NXdata", signal="denoised", axes=names)
    if image.axes.endswith("YX"):
        dataset.attrs["interpretation"] = "image"
    if image.channels:
        dataset.attrs[_CHANNELS] = image.channels
    return dataset
