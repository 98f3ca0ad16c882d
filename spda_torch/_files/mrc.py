"""MRC, through mrcfile."""

import textwrap
from pathlib import Path

from spda_torch._extras import require
from spda_torch._files import base

mrcfile = require("mrcfile", "mrc", "MRC")

_ANGSTROMS_PER_MICROMETRE = 1e4
_GEOMETRY = ("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb", "origin")
_LAYOUT = ("mapc", "mapr", "maps", "ispg", "exttyp")
_LABELS, _LABEL_LENGTH = 10, 80


def read(path: Path, select: str | None) -> base.Image:
    # Permissive, as microscope software often leaves out the map ID or the machine stamp.
    with mrcfile.open(path, permissive=True, header_only=True) as file:
        shape = tuple(int(file.header[key]) for key in ("nz", "ny", "nx"))
        mrcfile.utils.data_dtype_from_header(file.header)  # Raises on a file that is not MRC at all.
    base.choose([base.Candidate(("0",), shape)], select)
    with mrcfile.open(path, permissive=True) as file:
        if file.data is None:
            raise base.damaged(f"it is too short for shape {shape}")
        header = file.header.copy()
        spacing = {
            axis: float(header.cella[key]) / int(header[f"m{key}"]) / _ANGSTROMS_PER_MICROMETRE
            for axis, key in zip("XYZ"[: file.data.ndim], "xyz", strict=False)
            if header.cella[key] > 0 and header[f"m{key}"] > 0
        }
        labels = [label.decode("ascii", "ignore").strip() for label in header.label[: header.nlabl]]
        native = {"mrc": (header, file.extended_header.copy(), labels)}
        return base.Image(file.data, "TZYX"[-file.data.ndim :], spacing, native=native)


def check(image: base.Image, dtype: str) -> None:
    if image.data.ndim > 4:
        raise base.FormatError(f"MRC cannot hold {image.data.ndim} axes: write .tif or .h5")


def write(path: Path, image: base.Image, record: base.Record) -> None:
    labels = []
    with mrcfile.new(path) as file:
        if "mrc" in image.native:
            header, extended, labels = image.native["mrc"]
            # In the source's byte order, which the extended header is in too.
            file.set_data(image.data.astype(image.data.dtype.newbyteorder(header.mode.dtype.byteorder)))
            file.set_extended_header(extended)
            for key in _GEOMETRY + _LAYOUT:
                file.header[key] = header[key]
        else:
            file.set_data(image.data)
            file.voxel_size = tuple(image.spacing.get(axis, 0) * _ANGSTROMS_PER_MICROMETRE for axis in "XYZ")
        # Ten short labels are all the room there is: the options fit, the full settings do not.
        brief = {
            key: value for key, value in record.items() if value is not None and not isinstance(value, dict)
        }
        lines = textwrap.wrap(
            f"{base.RECORD_KEY} {base.record_text(brief)}", _LABEL_LENGTH, max_lines=_LABELS
        )
        kept = [label for label in labels if label and label.isprintable()][: _LABELS - len(lines)]
        file.header.label, file.header.nlabl = b"", 0
        for label in kept + lines:
            file.add_label(label)
