"""MRC, through mrcfile."""

import textwrap
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._detector.warning import warn
from ..._extras import require
from ..._labels.axes import Label
from ..errors import FormatError, damaged, unsupported
from ..formats import GZIP_MAGIC, first_bytes
from ..image import Image
from ..reader import Candidate, Options
from ..record import RECORD_KEY, Record, record_text

mrcfile = require("mrcfile", "mrc", "MRC")

_ANGSTROMS_PER_MICROMETRE = 1e4
_GEOMETRY = ("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb", "origin")
_LAYOUT = ("mapc", "mapr", "maps", "ispg", "exttyp")
_EXTENDED_SIZE_OFFSET = 92
_COMPRESSED = (GZIP_MAGIC, b"BZ")  # How gzip and bzip2 begin.
_LABELS, _LABEL_LENGTH = 10, 80
_UNREAD_MODES = {3: "complex integers", 16: "RGB", 101: "4-bit values"}
# IMOD signs the header at this byte, and follows that with flags.
_IMOD_OFFSET, _IMOD_STAMP = 152, 1146047817
_SIGNED_BYTES = 1
_MRC_2014 = 20140  # The first version of the standard to say that bytes are signed.


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    _check_extended_header(path)
    # Permissive, as microscope software often leaves out the map ID or the machine stamp.
    with mrcfile.open(path, permissive=True, header_only=True) as file:
        shape = tuple(int(file.header[key]) for key in ("nz", "ny", "nx"))
        if (mode := int(file.header.mode)) in _UNREAD_MODES:
            raise unsupported(f"MRC mode {mode}, {_UNREAD_MODES[mode]}")
        mrcfile.utils.data_dtype_from_header(file.header)  # Raises on a file that is not MRC at all.
    yield [Candidate(("0",), shape, partial(_load, path, shape))]


def _check_extended_header(path: Path) -> None:
    """mrcfile sets aside memory for whatever size the header gives, up to 2 GB in a file that is not MRC."""
    start = first_bytes(path, _EXTENDED_SIZE_OFFSET + 4)
    field = start[_EXTENDED_SIZE_OFFSET:]
    size = min(int.from_bytes(field, "little"), int.from_bytes(field, "big"))
    if size > path.stat().st_size and not start.startswith(_COMPRESSED):
        raise damaged("it is too short for its extended header")


def _load(path: Path, shape: tuple[int, ...]) -> Image:
    with mrcfile.open(path, permissive=True) as file:
        if file.data is None:
            raise damaged(f"it is too short for shape {shape}")
        header = file.header.copy()
        data = _bytes_as_meant(file.data, header) if file.data.dtype == np.int8 else file.data
        spacing = {
            axis: float(header.cella[key]) / int(header[f"m{key}"]) / _ANGSTROMS_PER_MICROMETRE
            for axis, key in zip("XYZ"[: data.ndim], "xyz", strict=False)
            if header.cella[key] > 0 and header[f"m{key}"] > 0
        }
        axes, coordinates = "TZYX"[-data.ndim :], []
        for axis, length in zip(axes, data.shape, strict=True):
            if step := spacing.get(axis):
                start = header.origin[axis.lower()] / _ANGSTROMS_PER_MICROMETRE
                start = start or step * int(header[f"n{axis.lower()}start"])
            coordinates.append(Label.even("", length, step, "um", start) if step else Label())
        labels = [label.decode("ascii", "ignore").strip() for label in header.label[: header.nlabl]]
        native = {"mrc": (header, file.extended_header.copy(), labels)}
        return Image(data, axes, spacing, tuple(coordinates), native=native)


def _bytes_as_meant(data: np.ndarray, header: Any) -> np.ndarray:
    """IMOD's bytes run from 0 to 255: stored as they are, or less 128 if its flag says signed."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_OFFSET)
    if stamp == _IMOD_STAMP:
        return data.view(np.uint8) + np.uint8(128 if flags & _SIGNED_BYTES else 0)
    if header.nversion < _MRC_2014 and header.dmin >= 0 and header.dmax > np.iinfo(np.int8).max:
        warn("its bytes are read as unsigned, since its header's maximum is past 127")
        return data.view(np.uint8)
    return data


def check(image: Image, dtype: str) -> None:
    if image.data.ndim > 4:
        raise FormatError(f"MRC cannot hold {image.data.ndim} axes: write .tif or .h5")


def _extended_layout(header: Any) -> bytes:
    """The spare bytes of `header` up to IMOD's stamp, whose flags are about the old values."""
    spare = header.extra2.tobytes()
    return bytes(spare[: _IMOD_OFFSET - header.dtype.fields["extra2"][1]].ljust(len(spare), b"\0"))


def write(path: Path, image: Image, record: Record) -> None:
    labels = []
    with mrcfile.new(path) as file:
        if "mrc" in image.native:
            header, extended, labels = image.native["mrc"]
            # In the source's byte order, which the extended header is in too.
            file.set_data(image.data.astype(image.data.dtype.newbyteorder(header.mode.dtype.byteorder)))
            file.set_extended_header(extended)
            for key in _GEOMETRY + _LAYOUT:
                file.header[key] = header[key]
            # SerialEM and IMOD say here how to read the extended header.
            file.header.extra2 = _extended_layout(header)
        else:
            file.set_data(image.data)
            file.voxel_size = tuple(image.spacing.get(axis, 0) * _ANGSTROMS_PER_MICROMETRE for axis in "XYZ")
        # Ten short labels are all the room there is: the options fit, the full settings do not.
        brief = {
            key: value for key, value in record.items() if value is not None and not isinstance(value, dict)
        }
        lines = textwrap.wrap(f"{RECORD_KEY} {record_text(brief)}", _LABEL_LENGTH, max_lines=_LABELS)
        kept = [label for label in labels if label and label.isprintable()][: _LABELS - len(lines)]
        file.header.label, file.header.nlabl = b"", 0
        for label in kept + lines:
            file.add_label(label)
