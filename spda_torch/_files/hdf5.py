"""HDF5, through h5py."""

from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from spda_torch._extras import require
from spda_torch._files import base

h5py = require("h5py", "hdf5", "HDF5")

# Fiji and ilastik keep the pixel size here, slowest axis first.
_SPACING = "element_size_um"
# The bookkeeping of dimension scales, which h5py rebuilds.
_SCALE_KEYS = ("DIMENSION_LIST", "REFERENCE_LIST")


@dataclass(frozen=True)
class Layout:
    """Where the image sits in its file, and what describes it. Keys are paths in the file."""

    name: str = "/denoised"
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    companions: dict[str, tuple[Any, np.dtype]] = field(default_factory=dict)
    scales: list[tuple[int, str]] = field(default_factory=list)


def datasets(file: Any) -> list[base.Candidate]:
    """Every numeric dataset, under its path with and without the leading slash."""
    found = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape and node.dtype.kind in "buifc":
            found.append(base.Candidate((name, "", f"/{name}"), node.shape, node))

    file.visititems(visit)
    return found


def _attributes(node: Any) -> dict[str, Any]:
    # A reference points into the source file and would dangle.
    return {
        key: node.attrs[key]
        for key in node.attrs
        if key not in _SCALE_KEYS and h5py.check_ref_dtype(node.attrs.get_id(key).dtype) is None
    }


def read(path: Path, select: str | None) -> base.Image:
    with h5py.File(path, "r") as file:
        dataset = base.choose(datasets(file), select).handle
        scales = [(axis, scale) for axis, dim in enumerate(dataset.dims) for scale in dim.values()]
        # NeXus keeps an image's axes beside it, and names them in the attributes of their group.
        companions = [
            node
            for node in [*dataset.parent.values(), *(scale for _, scale in scales)]
            if isinstance(node, h5py.Dataset) and node.shape is not None and base.is_companion(node.shape)
            if h5py.check_ref_dtype(node.dtype) is None
        ]
        groups = [file[str(parent)] for parent in PurePosixPath(dataset.name).parents]
        layout = Layout(
            dataset.name,
            {node.name: _attributes(node) for node in [dataset, *groups, *companions]},
            {node.name: (node[()], node.dtype) for node in companions},
            [(axis, scale.name) for axis, scale in scales if scale in companions],
        )
        labels = [dim.label.upper() for dim in dataset.dims]
        named = labels.count("Y") == labels.count("X") == 1
        axes = "".join(label if label in tuple("TZCSYX") else "Q" for label in labels) if named else ""
        steps = np.ravel(dataset.attrs.get(_SPACING, []))[::-1]
        spacing = {axis: float(step) for axis, step in zip("XYZ", steps, strict=False) if step > 0}
        return base.Image(dataset[()], axes, spacing, native={"hdf5": layout})


def write(path: Path, image: base.Image, record: base.Record) -> None:
    layout = image.native.get("hdf5", Layout())
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset(layout.name, data=image.data)
        for name, (values, dtype) in layout.companions.items():
            file.create_dataset(name, data=values, dtype=dtype)
        if "hdf5" not in image.native:
            for dim, letter in zip(dataset.dims, image.axes, strict=False):
                dim.label = letter.lower()
            if {"X", "Y"} <= image.spacing.keys():
                dataset.attrs[_SPACING] = [image.spacing[axis] for axis in "ZYX" if axis in image.spacing]
        for name, attributes in layout.attributes.items():
            node = file[name]
            if np.array_equal(attributes.get("CLASS", b""), b"DIMENSION_SCALE"):
                # HDF5 needs these two in a string type that copying them would not give.
                node.make_scale(attributes.get("NAME", b""))
            node.attrs.update({key: attributes[key] for key in attributes if key not in node.attrs})
        for axis, name in layout.scales:
            dataset.dims[axis].attach_scale(file[name])
        dataset.attrs[base.RECORD_KEY] = base.record_text(record)
