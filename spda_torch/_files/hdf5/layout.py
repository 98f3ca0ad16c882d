"""Putting a result where its image was in an HDF5 file, among the same attributes, axes and scales."""

import posixpath
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ..._detector.warning import warn
from ..._labels.missing import MARKS
from ..reader import is_companion
from .access import Tree, h5py, text

# The bookkeeping of dimension scales, which h5py rebuilds, and what was true only of the old values.
_STALE = ("DIMENSION_LIST", "REFERENCE_LIST", "IMAGE_MINMAXRANGE", *MARKS)
# What h5py raises for a type or a scale that HDF5 cannot handle.
_REFUSALS = (OSError, RuntimeError, TypeError, ValueError, KeyError)


@dataclass(frozen=True)
class Layout:
    """Where the image sits in its file, and what describes it. Keys are paths in the file."""

    name: str
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    companions: dict[str, tuple[Any, np.dtype]] = field(default_factory=dict)
    scales: list[tuple[int, str]] = field(default_factory=list)
    """An axis, and the companion that is attached to it as a dimension scale."""


def scales_of(dataset: Any) -> list[list[Any]]:
    """The dimension scales of each axis. Tools that copy a dataset alone leave these dangling."""
    try:
        return [list(dim.values()) for dim in dataset.dims]
    except _REFUSALS:
        warn("its dimension scales cannot be read: left out")
        return [[] for _ in dataset.shape]


def _attributes(node: Any) -> dict[str, Any]:
    kept = {}
    for key in node.attrs:
        try:
            # A reference points into the source file and would dangle.
            if key not in _STALE and h5py.check_ref_dtype(node.attrs.get_id(key).dtype) is None:
                kept[key] = node.attrs[key]
        except _REFUSALS:
            warn(f"the attribute {text(key)} cannot be read: left out")
    return kept


def read(tree: Tree, path: str) -> Layout:
    dataset, folder = tree.datasets[path], posixpath.dirname(path)
    # NeXus keeps an image's axes beside it, and names them in the attributes of their group.
    beside = {key: node for key, node in tree.datasets.items() if posixpath.dirname(key) == folder}
    indexed = {key for key in beside if f"{posixpath.basename(key)}_indices" in tree.groups[folder].attrs}
    # Reversed, so that of several paths to one dataset the first wins.
    path_of = {node: key for key, node in reversed([*beside.items(), *tree.datasets.items()])}
    scales = [
        (axis, path_of.get(node) or posixpath.join(folder, posixpath.basename(text(node.name))), node)
        for axis, nodes in enumerate(scales_of(dataset))
        for node in nodes
    ]
    nodes, companions = {path: dataset}, {}
    for key, node in (beside | {key: node for _, key, node in scales}).items():
        if key == path or node.shape is None:
            continue
        wanted = is_companion(node.shape, node.dtype.itemsize) or (
            key in indexed and node.size <= dataset.size
        )
        try:
            if wanted and h5py.check_ref_dtype(node.dtype) is None:
                companions[key], nodes[key] = (node[()], node.dtype), node
        except _REFUSALS:
            warn(f"{key} cannot be read: left out")
    for parent in PurePosixPath("/", path).parents:
        nodes[str(parent)] = tree.groups[str(parent).lstrip("/")]
    attributes = {key: _attributes(node) for key, node in nodes.items()}
    return Layout(path, attributes, companions, [(axis, key) for axis, key, _ in scales if key in companions])


def write(file: Any, layout: Layout, data: np.ndarray) -> Any:
    """Fill an empty `file`, and return the dataset that holds `data`."""
    dataset = file.create_dataset(layout.name, data=data)
    for name, (values, dtype) in layout.companions.items():
        file.create_dataset(name, data=values, dtype=dtype)
        if text(layout.attributes[name].get("CLASS")) == "DIMENSION_SCALE":
            # HDF5 needs CLASS and NAME in a string type that copying them would not give.
            file[name].make_scale(text(layout.attributes[name].get("NAME", "")))
    # Before the attributes: HDF5 attaches no scale to a dataset whose CLASS is IMAGE.
    for axis, name in layout.scales:
        try:
            dataset.dims[axis].attach_scale(file[name])
        except _REFUSALS:
            warn(f"{name} is copied, but cannot be attached as a dimension scale")
    for name, attributes in layout.attributes.items():
        node = file[name]
        for key, value in attributes.items():
            try:
                if key not in node.attrs and not _names_what_is_gone(node, key, value):
                    node.attrs[key] = value
            except _REFUSALS:
                warn(f"the attribute {text(key)} cannot be copied: left out")
    return dataset


def _names_what_is_gone(node: Any, key: str, value: Any) -> bool:
    """NeXus readers fail on a group whose `signal` or `default` is not there."""
    pointing = isinstance(node, h5py.Group) and key in ("signal", "default", "auxiliary_signals", "mask")
    return pointing and any(text(name) not in node for name in np.ravel(value))
