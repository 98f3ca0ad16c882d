"""HDF5 and NeXus, through h5py."""

import json
import posixpath
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._labels.axes import Label, signal_label, unit_size
from ..._labels.missing import marked_missing, sentinel, unapplied_scaling, union
from ..errors import FormatError
from ..image import Image
from ..reader import NUMERIC, Candidate, Options, Rank, is_image, rank_by_shape
from ..record import RECORD_KEY, Record, record_text
from . import access, layout, nexus
from .access import Tree, h5py, text

# Fiji and ilastik keep the pixel size here, slowest axis first.
_SPACING = "element_size_um"
_CHANNELS = "channel_names"
_SIGNAL = ("signal_type", "beam_energy")


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    with access.opened(path) as file:
        yield _candidates(access.walk(file))


def _candidates(tree: Tree) -> list[Candidate]:
    signals, default = nexus.signals(tree), nexus.default_group(tree)
    # Of several signals, the file may single one out.
    main = [path for path in signals if tree.groups.get(posixpath.dirname(path)) == default] or signals
    paths: dict[Any, list[str]] = {}
    for path, node in sorted(tree.datasets.items(), key=lambda item: item[0] not in signals):
        if node.shape and is_image(node.shape) and node.dtype.kind in NUMERIC:
            paths.setdefault(node, []).append(path)
    # A small matrix must not stand in for data that is elsewhere, or is no image.
    rank_of_small = Rank.ON_REQUEST if nexus.is_nexus(tree) or tree.unreachable else Rank.MINOR
    found = []
    for node, (path, *aliases) in paths.items():
        if {path, *aliases} & set(main):
            rank = Rank.MAIN
        elif rank_by_shape(node.shape) is Rank.NORMAL or any(dim.label for dim in node.dims):
            rank = Rank.NORMAL
        else:
            rank = rank_of_small
        names = (path, "", *aliases, *(f"/{name}" for name in (path, *aliases)))
        found.append(Candidate(names, node.shape, partial(_load, tree, path, path in signals), rank))
    has_image = any(candidate.rank > Rank.ON_REQUEST for candidate in found)
    return found + _broken_links(tree, main, has_image)


def _broken_links(tree: Tree, main: list[str], has_image: bool) -> list[Candidate]:
    """Candidates that say why a link was not followed. With no image to read, the first is chosen."""
    ranks = {path: Rank.MAIN if path in main else Rank.ON_REQUEST for path in tree.unreachable}
    if not has_image and (others := [path for path in ranks if path not in main]):
        ranks[others[0]] = Rank.MINOR
    return [
        Candidate((path, "", f"/{path}"), None, partial(_refuse_link, path, reason), ranks[path])
        for path, reason in tree.unreachable.items()
    ]


def _refuse_link(path: str, reason: str) -> Image:
    raise FormatError(f"{path} is a link to {reason}")


def _load(tree: Tree, path: str, is_signal: bool) -> Image:
    dataset, group = tree.datasets[path], tree.groups[posixpath.dirname(path)]
    access.check_readable(dataset)
    detector = nexus.detector_of(tree, dataset, is_signal)
    steps = {} if detector is None else nexus.spacing(detector)
    image = _with_axes(dataset[()], group, dataset, is_movie="T" in steps)
    if image.letters.endswith("YX"):
        image = replace(image, spacing={k: v for k, v in steps.items() if k in image.letters} | image.spacing)
    missing = union(
        access.unmapped(dataset),
        marked_missing(image.data, dataset.attrs, sentinel(dataset.fillvalue, dataset.dtype)),
        *nexus.rejected_pixels(group, detector, dataset, posixpath.basename(path)),
    )
    return replace(
        image,
        missing=missing,
        channels=tuple(map(text, np.ravel(dataset.attrs.get(_CHANNELS, [])))),
        signal={key: dataset.attrs[key] for key in _SIGNAL if key in dataset.attrs},
        native={"hdf5": layout.read(tree, path)},
        only_native=unapplied_scaling(dataset.attrs),
    )


def _with_axes(data: np.ndarray, group: Any, dataset: Any, is_movie: bool) -> Image:
    scales = [attached[0] if attached else None for attached in layout.scales_of(dataset)]
    labels = _labels(group, dataset, scales)
    kinds, image_axes = [label.kind for label in labels], None
    meaning = nexus.interpretation(group, dataset)
    if meaning == "image":
        image_axes = (data.ndim - 2, data.ndim - 1)
    elif meaning in ("spectrum", "rgb-image", "rgba-image") and kinds[-1] == "Q":
        kinds[-1] = "E" if meaning == "spectrum" else "S"
    if is_movie and data.ndim == 3 and kinds[0] == "Q" and set(kinds[1:]) <= set("YXQ"):
        kinds[0] = "T"
    image = Image.labelled(data, labels, kinds, image_axes)
    return replace(image, spacing=image.spacing | _scalar_steps(image, scales) | _element_size(dataset))


def _labels(group: Any, dataset: Any, scales: list[Any]) -> list[Label]:
    """From NeXus's attributes where there are any, else from HDF5's own labels and dimension scales."""
    from_nexus, tags = nexus.labels(group, dataset), _vigra_names(dataset)
    labels = []
    for axis, (dim, scale) in enumerate(zip(dataset.dims, scales, strict=True)):
        name = text(dim.label) or tags.get(axis) or ("" if scale is None else _name_of_scale(scale))
        label = from_nexus.get(axis) or nexus.coordinates(name, scale, dataset.shape[axis])
        if isinstance(described := group.get(f"axis-{axis}"), h5py.Group):  # HyperSpy's, under another name.
            label = signal_label(dict(described.attrs), dataset.shape[axis])
        # The name of a dataset cannot hold every character that a label can.
        labels.append(replace(label, name=name) if name and RECORD_KEY in dataset.attrs else label)
    return labels


def _scalar_steps(image: Image, scales: list[Any]) -> dict[str, float]:
    """Huygens and Odemis store only the step in a dimension scale."""
    spacing = {}
    for letter, label, scale in zip(image.letters, image.labels, scales, strict=True):
        is_step = scale is not None and scale.shape == () and scale.dtype.kind in "uif" and scale[()] > 0
        if is_step and (size := unit_size(label.unit, letter)):
            spacing[letter] = float(scale[()]) * size
    return spacing


def _element_size(dataset: Any) -> dict[str, float]:
    sizes = np.ravel(dataset.attrs.get(_SPACING, []))[::-1]
    if sizes.dtype.kind not in "uif":
        return {}
    return {letter: float(size) for letter, size in zip("XYZ", sizes, strict=False) if size > 0}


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
            dataset = layout.write(file, image.native["hdf5"], image.data)
            if image.letters[0] == "T" and image.labels[0].values is None and "T" in image.spacing:
                _attach(dataset, 0, image.label(0), "frame_times")  # They were the detector's.
        else:
            dataset = _write_afresh(file, image)
        # Even in the source's layout, since a detector that gave the pixel size is not copied.
        if {"X", "Y"} <= image.spacing.keys() and _SPACING not in dataset.attrs:
            dataset.attrs[_SPACING] = [image.spacing[axis] for axis in "ZYX" if axis in image.spacing]
        dataset.attrs[RECORD_KEY] = record_text(record)


def _write_afresh(file: Any, image: Image) -> Any:
    """One dataset, with its axes both as dimension scales and as NeXus names them."""
    dataset = file.create_dataset("denoised", data=image.data)
    names: list[str] = []
    for axis, dim in enumerate(dataset.dims):
        label = image.label(axis) if image.axes or image.spacing or image.labels else Label()
        dim.label, name = label.name, label.name.replace("/", "_").strip(". ")
        if not name:
            name = "." if label.values is None else f"axis_{axis}"  # NeXus marks an unnamed axis with a dot.
        elif name in (*names, "denoised"):
            name = f"{name}_{axis}"
        names.append(name)
        if label.values is not None:
            _attach(dataset, axis, label, name)
    file.attrs.update(NX_class="NXdata", signal="denoised", axes=names)
    if image.axes.endswith("YX"):
        dataset.attrs["interpretation"] = "image"
    if image.channels:
        dataset.attrs[_CHANNELS] = image.channels
    dataset.attrs.update(image.signal)
    return dataset


def _attach(dataset: Any, axis: int, label: Label, name: str) -> None:
    scale = dataset.parent.create_dataset(name, data=label.values)
    scale.attrs["units"] = label.unit
    scale.make_scale(name)
    dataset.dims[axis].attach_scale(scale)
