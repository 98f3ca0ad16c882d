"""What NeXus attributes say about an HDF5 file: which dataset is the signal, its axes, and its detector."""

import posixpath
import re
from typing import Any

import numpy as np

from spda_torch._files.axes import Label, unit_size
from spda_torch._files.hdf5.access import Tree, h5py, text

_REJECTED = 0xFFFF  # The bits of a pixel_mask that mark a pixel as unusable; the others only describe it.
_EIGER_BLOCK = re.compile(r"data_\d{6}")


def _class(group: Any) -> str:
    return text(group.attrs.get("NX_class", ""))


def is_nexus(tree: Tree) -> bool:
    return any(_class(group) for group in tree.groups.values())


def signals(tree: Tree) -> list[str]:
    """The paths of the datasets that the file marks as its data, whether or not they can be reached."""
    found = []
    for path, group in tree.groups.items():
        name = text(group.attrs.get("signal", ""))
        if _EIGER_BLOCK.fullmatch(name) or (not name and _class(group) == "NXdata"):
            # An Eiger splits its frames into blocks, and names only the first, or none.
            found += [posixpath.join(path, key) for key in map(text, group) if _EIGER_BLOCK.fullmatch(key)]
        elif name:
            found.append(posixpath.join(path, name))
    # Before 2014 the mark was on the dataset.
    return found or [path for path, node in tree.datasets.items() if text(node.attrs.get("signal")) == "1"]


def default_group(tree: Tree) -> Any:
    """The group that the chain of `default` attributes ends at."""
    visited = [tree.groups[""]]
    while "default" in visited[-1].attrs:
        group = visited[-1].get(text(visited[-1].attrs["default"]))
        if not isinstance(group, h5py.Group) or group in visited:
            break
        visited.append(group)
    return visited[-1]


def unit_of(node: Any) -> str:
    return next((text(node.attrs[key]) for key in ("units", "unit", "UNIT") if key in node.attrs), "")


def coordinates(name: str, node: Any, length: int) -> Label:
    """The label that the dataset `node` gives an axis. One value too many makes them the edges of bins."""
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "uif":
        return Label(name)
    if node.shape not in ((length,), (length + 1,)):
        return Label(name, unit_of(node))
    values = node[()]
    return Label(name, unit_of(node), values if len(values) == length else (values[1:] + values[:-1]) / 2)


def _axis_names(group: Any, dataset: Any) -> dict[int, str]:
    listed = dataset.attrs.get("axes")
    if listed is None and dataset.shape == getattr(group.get(text(group.attrs.get("signal"))), "shape", None):
        listed = group.attrs.get("axes")
    if listed is None:  # The oldest way: each axis has its own number, from 1.
        numbers = {text(key): text(node.attrs.get("axis")) for key, node in group.items() if node is not None}
        fitting = {key: int(number) - 1 for key, number in numbers.items() if number.isdecimal()}
        return {
            axis: key
            for key, axis in fitting.items()
            if axis < dataset.ndim and getattr(group[key], "shape", ()) == (dataset.shape[axis],)
        }
    names = [name.strip("[]'\" ") for item in np.ravel(listed) for name in re.split("[:,]", text(item))]
    places = {}
    for place, name in enumerate(names):
        indices = np.ravel(group.attrs.get(f"{name}_indices", []))
        if len(names) != dataset.ndim and len(indices) == 1 and text(indices[0]).isdecimal():
            place = int(text(indices[0]))
        if name not in ("", ".") and place < dataset.ndim:
            places[place] = name
    return places


def labels(group: Any, dataset: Any) -> dict[int, Label]:
    """The axes that `group` names for `dataset`, by their place."""
    return {
        axis: coordinates(name, group.get(name), dataset.shape[axis])
        for axis, name in _axis_names(group, dataset).items()
    }


def interpretation(group: Any, dataset: Any) -> str:
    """What the last axes are: "spectrum", "image", "rgb-image" or nothing."""
    return text(dataset.attrs.get("interpretation", group.attrs.get("interpretation", "")))


def detector_of(tree: Tree, dataset: Any, is_signal: bool) -> Any:
    """The NXdetector whose frames `dataset` holds, or None."""
    detectors = [group for group in tree.groups.values() if _class(group) == "NXdetector"]
    owners = [group for group in detectors if group.get("data") == dataset]
    if not owners and is_signal:
        owners = [group for group in detectors if _pixel_mask(group, dataset) is not None]
    return owners[0] if len(owners) == 1 else None


def _pixel_mask(detector: Any, dataset: Any) -> Any:
    masks = (detector.get(name) for name in ("pixel_mask", "detectorSpecific/pixel_mask"))
    return next((mask for mask in masks if getattr(mask, "shape", None) == dataset.shape[-2:]), None)


def rejected_pixels(detector: Any, dataset: Any) -> np.ndarray | None:
    """The detector's gaps, and its dead and hot pixels."""
    mask = _pixel_mask(detector, dataset)
    return None if mask is None else mask[()].astype(np.int64) & _REJECTED != 0


def pixel_size(detector: Any) -> dict[str, float]:
    nodes = {letter: detector.get(f"{letter.lower()}_pixel_size") for letter in "XY"}
    return {
        letter: float(np.ravel(node)[0]) * size
        for letter, node in nodes.items()
        if isinstance(node, h5py.Dataset) and node.size == 1 and (size := unit_size(unit_of(node), letter))
        if np.ravel(node)[0] > 0
    }
