"""Becker & Hickl SDT, through sdtfile."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._extras import require
from ..._labels.axes import Label
from ..errors import FormatError, check_total, heeding_log
from ..image import Image
from ..reader import Candidate, Options, Rank

sdtfile = require("sdtfile.sdtfile", "sdt", "SDT")

_VALID, _CHECKSUM = 0x5555, 0x55AA  # A sound header has at least one of these marks.
_MANY_BLOCKS = 0x7FFF  # In place of the number of blocks, which is then in a wider field.


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    check_total(_number_of_values(path), "values in all its blocks", "export the block that you need")
    with heeding_log("sdtfile"), sdtfile.SdtFile(path) as file:
        found = []
        for index, (data, times) in enumerate(zip(file.data, file.times, strict=True)):
            if data.ndim > 2:  # The others are single decays, or correlation curves.
                summed = Candidate((f"{index}/intensity",), data.shape[:-1], partial(_sum, data), Rank.MINOR)
                found += [Candidate((str(index),), data.shape, partial(_decay, data, times)), summed]
        if not found:
            raise FormatError("holds decay curves with no scan size, not an image: export an image from SPCM")
        yield found


def _number_of_values(path: Path) -> int:
    """From the headers of the blocks alone, since sdtfile loads every block as it opens a file."""
    with path.open("rb") as file:
        header = _record(file, 0, sdtfile.FILE_HEADER)
        if header["header_valid"] != _VALID and header["chksum"] != _CHECKSUM:
            return 0  # sdtfile will refuse it.
        blocks = header["no_of_data_blocks"]
        offset, total = header["data_block_offs"], 0
        for _ in range(header["reserved1"] if blocks == _MANY_BLOCKS else blocks):
            block = _record(file, offset, sdtfile.BLOCK_HEADER)  # Older revisions agree on these fields.
            total += block["block_length"] // sdtfile.BlockType(block["block_type"]).dtype.itemsize
            offset = block["next_block_offs"]
    return total


def _record(file: IO[bytes], offset: int, fields: Any) -> dict[str, int]:
    dtype = np.dtype(fields).newbyteorder("<")
    file.seek(offset)
    values = np.frombuffer(file.read(dtype.itemsize), dtype, 1).item()
    # Some versions of sdtfile spell "offs" in full.
    return {name.replace("offset", "offs"): value for (name, _), value in zip(fields, values, strict=True)}


def _letters(data: np.ndarray) -> str:
    """Before the image come the routing channels, if there are several detectors."""
    return "QCYXH"[-data.ndim :]


def _decay(data: np.ndarray, times: np.ndarray) -> Image:
    labels = [Label()] * (data.ndim - 1) + [Label("", "ns", np.asarray(times, float) * 1e9)]
    return Image(data, _letters(data), labels=tuple(labels))


def _sum(data: np.ndarray) -> Image:
    return Image(data.sum(-1, dtype=np.promote_types(data.dtype, np.uint32)), _letters(data)[:-1])
