"""Getting at the values in an HDF5 file: through links, virtual datasets and compression plugins."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from ..._extras import require
from ..errors import FormatError, unsupported
from ..formats import first_bytes

h5py = require("h5py", "hdf5", "HDF5")

_HDF4_MAGIC = b"\x0e\x03\x13\x01"


@dataclass
class Tree:
    """All that can be reached in a file, by its path without the leading slash."""

    groups: dict[str, Any] = field(default_factory=dict)
    datasets: dict[str, Any] = field(default_factory=dict)
    """Under every path that leads to them."""
    unreachable: dict[str, str] = field(default_factory=dict)
    """For each link that was not followed, its target and the reason."""


def text(value: Any) -> str:
    """An attribute as text, whether it is stored as bytes, as a string or as an array of one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode("utf-8")
    except UnicodeDecodeError:  # As old software writes a micro sign.
        return value.decode("latin-1")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    if first_bytes(path, len(_HDF4_MAGIC)) == _HDF4_MAGIC:
        raise FormatError("is HDF4, which is not read: convert it to HDF5 with h4toh5")
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        if "lock" in str(error).lower().split() or "already open for write" in str(error):
            raise FormatError(
                "is locked, as if another program were writing it: close it there, or use a copy"
            ) from error
        raise
    with file:
        yield file


def walk(file: Any) -> Tree:
    """List the file, following soft links, and external ones that stay within its folder."""
    tree, seen = Tree(), set()
    # Links go last, so that whatever has a path of its own is found under that first.
    waiting = deque([("", file, b"/")])
    while waiting:
        path, parent, key = waiting.popleft()
        kind = _link_type(parent, key) if path else h5py.h5l.TYPE_HARD
        target: Any = key if kind == h5py.h5l.TYPE_HARD else parent.id.links.get_val(key)
        if kind == h5py.h5l.TYPE_EXTERNAL and (problem := _outside(parent, os.fsdecode(target[0]))):
            tree.unreachable[path] = problem
        elif (node := parent.get(key)) is None:
            inner_path = target[1] if kind == h5py.h5l.TYPE_EXTERNAL else target
            tree.unreachable[path] = f"{text(inner_path)}, which is not there"
        elif isinstance(node, h5py.Dataset):
            tree.datasets[path] = node
        elif isinstance(node, h5py.Group) and node not in seen:
            seen.add(node)
            tree.groups[path] = node
            hard: list[tuple[str, Any, bytes]] = []
            for name in node.id:
                queue = hard if _link_type(node, name) == h5py.h5l.TYPE_HARD else waiting
                queue.append((f"{path}/{text(name)}".lstrip("/"), node, name))
            waiting.extendleft(reversed(hard))
    return tree


def _link_type(group: Any, name: bytes) -> int:
    # Not `group.get`, which fails on a name that is not UTF-8, as old software writes them.
    return int(group.id.links.get_info(name).type)


def _locate(node: Any, name: str) -> Path | None:
    """The file that HDF5 opens for `name`: as it stands if absolute, else from the folder of `node`."""
    folder = Path(node.file.filename).parent
    places = [folder / name]
    if Path(name).is_absolute():  # The files may have been moved together.
        places.append(folder / PureWindowsPath(name).name)
    return next((place for place in places if place.is_file()), None)


def _outside(node: Any, name: str) -> str | None:
    """Why a link from `node` to the file `name` is not followed, if it is not."""
    if (found := _locate(node, name)) is None:
        return f"{name}, which is missing: put that file in the same folder"
    # A file from someone else must not be able to pull any file on this machine into the result.
    folder = Path(node.file.filename).parent.resolve()
    if not found.parent.resolve().is_relative_to(folder):
        return f"{name}, which is outside this file's folder: name that file as the input"
    return None


def check_readable(dataset: Any, within: tuple[Any, ...] = ()) -> None:
    """Raise unless every value of `dataset` can be read. HDF5 fills in for an absent source in silence."""
    if dataset.is_virtual:
        if dataset in within:
            raise FormatError(f"the virtual dataset {dataset.name} is its own source: write the file again")
        for name, inner in dict.fromkeys(_sources(dataset)):
            _check_source(dataset, name, inner, (*within, dataset))
    for name, *_ in dataset.external or ():
        if not Path(name).is_file():  # HDF5 looks for these from the working folder.
            raise FormatError(f"keeps its values in {name}, which is not found: run from that file's folder")
    _load_filters(dataset)


def _sources(dataset: Any) -> Iterator[tuple[str, str]]:
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_virtual_count()):
        names = settings.get_virtual_filename(index), settings.get_virtual_dsetname(index)
        # With "%b" the sources are numbered, and the dataset ends at the first that is absent.
        name, inner = (part.replace("%b", "0").replace("%%", "%") for part in names)
        yield name, inner


def _check_source(dataset: Any, name: str, inner: str, within: tuple[Any, ...]) -> None:
    place = Path(dataset.file.filename) if name == "." else _locate(dataset, name)
    if place is None:
        raise FormatError(
            f"takes part of its values from {name}, which is missing: put that file in the same folder"
        )
    with opened(place) as file:
        if not isinstance(source := file.get(inner), h5py.Dataset):
            raise FormatError(
                f"takes part of its values from {inner} in {place.name}, which is missing there or is a link "
                "to a missing file: copy all the files of this scan again"
            )
        check_readable(source, within)


def _load_filters(dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        code, *_, name = settings.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            require("hdf5plugin", "hdf5", f"HDF5 filter {code}, from hdf5plugin,")  # Registers its filters.
        if not h5py.h5z.filter_avail(code):
            raise unsupported(f"HDF5 filter {code} {text(name)}".strip() + ", which hdf5plugin lacks")


def unmapped(dataset: Any) -> np.ndarray | None:
    """True where a virtual dataset has no source, such as between the modules of a detector."""
    if not dataset.is_virtual:
        return None
    gaps = np.ones(dataset.shape, bool)
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_virtual_count()):
        space = settings.get_virtual_vspace(index)
        if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
            return None
        covered = map(_selected, gaps.shape, *space.get_regular_hyperslab())
        gaps[np.ix_(*covered)] = False
    return gaps if gaps.any() else None


def _selected(length: int, start: int, stride: int, count: int, block: int) -> np.ndarray:
    """The indices that a hyperslab covers along one axis. Its count or its block may be unlimited."""
    starts = start + min(stride, length) * np.arange(min(count, length))
    indices = (starts[:, None] + np.arange(min(block, length))).ravel()
    return indices[indices < length]
