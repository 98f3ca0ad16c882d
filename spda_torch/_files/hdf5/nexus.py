"""What NeXus attributes say about an HDF5 file: which dataset is the signal, its axes, and its detector."""

import math
import posixpath
import re
from typing import Any

import numpy as np

from ..._detector.warning import warn
from ..._labels.axes import Label, unit_size
from .access import Tree, h5py, text

_REJECTED = 0xFFFF  # The bits of a pixel_mask that mark a pixel as unusable; the others only describe it.
_STEPS = ("x_pixel_size", "y_pixel_size", "frame_time")
_PIXEL_MASK = re.compile(r"pixel_mask(_\d+)?")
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
    if listed is None:
        return _numbered_axes(group, dataset)
    names = [text(item) for item in np.ravel(listed)]
    if len(names) == 1:  # Older files have them all in one text.
        names = [name.strip("[]'\" ") for name in re.split("[:,]", names[0])]
    if len(names) == 1 and len(names[0]) == dataset.ndim and names[0] not in group:  # As in "ZYX".
        names = list(names[0])
    indices = {
        key.removesuffix("_indices"): text(group.attrs[key])
        for key in group.attrs
        if key.endswith("_indices")
    }
    indexed = {name: int(index) for name, index in indices.items() if index in map(str, range(dataset.ndim))}
    places = {place: name for name, place in indexed.items() if name not in names}
    for place, name in enumerate(names):
        # Some programs write wrong indices, so those overrule a full list only where it does not fit.
        size = getattr(group.get(name or "."), "size", 0)
        if len(names) != dataset.ndim or size - dataset.shape[place] not in (0, 1):
            place = indexed.get(name, place)
        if name not in ("", ".") and place < dataset.ndim:
            places[place] = name
    return places


def _numbered_axes(group: Any, dataset: Any) -> dict[int, str]:
    """The oldest way. The standard numbers axes from the fastest, but many programs do from the slowest."""
    vectors = [(text(key), node) for key, node in group.items() if getattr(node, "ndim", 0) == 1]
    standard: dict[int, str] = {}
    reverse: dict[int, str] = {}
    for key, node in sorted(vectors, key=lambda item: text(item[1].attrs.get("primary")) == "1"):
        number = text(node.attrs.get("axis"))
        if number.isdecimal() and 1 <= int(number) <= dataset.ndim:
            for places, axis in ((standard, dataset.ndim - int(number)), (reverse, int(number) - 1)):
                if len(node) - dataset.shape[axis] in (0, 1):
                    places[axis] = key
    if len(standard) == len(reverse) and standard != reverse and dataset.ndim > 2:
        warn("its axes' numbers are taken to count from the last axis, as NeXus says: check with spda info")
    return max(standard, reverse, key=len)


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
        owners = [group for group in detectors if _pixel_masks(group, dataset)]
    return owners[0] if len(owners) == 1 else None


def _fits(mask: Any, dataset: Any) -> bool:
    """Whether `mask` has one plane for all frames, or one for each, in a list or laid out as they are."""
    *frames, rows, columns = dataset.shape
    shapes = [(*planes, rows, columns) for planes in ((), (1,), frames, (math.prod(frames),))]
    return getattr(mask, "shape", None) in shapes


def _pixel_masks(detector: Any, dataset: Any) -> list[Any]:
    names = [*filter(_PIXEL_MASK.fullmatch, map(text, detector)), "detectorSpecific/pixel_mask"]
    return [mask for mask in map(detector.get, names) if _fits(mask, dataset)]


def rejected_pixels(group: Any, detector: Any, dataset: Any, name: str) -> list[np.ndarray]:
    """What the masks of the signal `name` mark, and its detector's gaps, dead pixels and hot ones."""
    own = (group.get(key) for key in (f"{name}_mask", text(group.attrs.get("mask", "."))))
    masks = [mask[()] != 0 for mask in own if _class(group) == "NXdata" and _fits(mask, dataset)]
    if detector is not None:
        masks += [mask[()].astype(np.int64) & _REJECTED != 0 for mask in _pixel_masks(detector, dataset)]
    return [mask.reshape(dataset.shape if mask.size == dataset.size else mask.shape[-2:]) for mask in masks]


def spacing(detector: Any) -> dict[str, float]:
    """A detector's pixel size and the time from one frame to the next."""
    nodes = {letter: detector.get(name) for letter, name in zip("XYT", _STEPS, strict=True)}
    return {
        letter: float(np.ravel(node)[0]) * size
        for letter, node in nodes.items()
        if isinstance(node, h5py.Dataset) and node.size == 1 and (size := unit_size(unit_of(node), letter))
        if np.ravel(node)[0] > 0
    }
