"""PicoQuant PTU, a stream of time-tagged photons, through ptufile."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._detector.warning import warn
from ..._extras import require
from ..._labels.axes import Label
from ..errors import FormatError, check_total, damaged, heeding_log
from ..image import Image
from ..reader import Candidate, Options, Rank

ptufile = require("ptufile", "ptu", "PTU")

_AXES = "TYXCH"
# The histograms on offer, and the axes that each sums. Every frame's whole decay rarely fits in memory.
_SUMS = {"decay": "T", "intensity": "TH", "frames": "H", "all": ""}
_DEFAULT = "decay"
_RECORD_BYTES = 4


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    with heeding_log("ptufile"), ptufile.PtuFile(path) as file:
        if file.record_offset + _RECORD_BYTES * file.number_records > path.stat().st_size:
            raise damaged(f"it is too short for its {file.number_records:,} records")
        # ptufile loads every record to find the shape of the scan.
        check_total(file.number_records, "records", "export fewer frames")
        if "".join(file.dims) != _AXES:
            raise FormatError("holds a point, line or T2 measurement, not an image: record a T3 image scan")
        yield _candidates(file)


def _candidates(file: Any) -> list[Candidate]:
    lengths = dict(zip(_AXES, file.shape, strict=True))
    axes = [letter for letter in _AXES if lengths[letter] > 1 or letter in "YX"]
    # With a single frame, two of the names are the same image.
    names: dict[str, list[str]] = {}
    for name, summed in _SUMS.items():
        names.setdefault("".join(letter for letter in axes if letter not in summed), []).append(name)
    found = []
    for kept, aliases in names.items():
        is_default = _DEFAULT in aliases
        shape, load = tuple(lengths[letter] for letter in kept), partial(_load, file, kept, is_default)
        found.append(Candidate(tuple(aliases), shape, load, Rank.MAIN if is_default else Rank.NORMAL))
    return found


def _load(file: Any, kept: str, is_default: bool) -> Image:
    if is_default and file.shape[0] > 1:
        warn(f"its {file.shape[0]} frames are summed: --select frames or all keeps them")
    # A step of -1 sums an axis. Sums of many frames or bins would wrap around in the default 16 bits.
    selection = [None if letter in kept else slice(None, None, -1) for letter in _AXES]
    data = file.decode_image(selection, dtype=np.uint32)
    data = data.reshape([length for letter, length in zip(_AXES, data.shape, strict=True) if letter in kept])
    pixel = file.tags.get("ImgHdr_PixResol", 0)
    steps = {"T": (file.frame_time, "s"), "H": (file.tcspc_resolution * 1e9, "ns")}
    if pixel > 0:
        steps |= dict.fromkeys("YX", (pixel, "um"))
    labels = [
        Label.even("", length, *steps[letter]) if letter in steps else Label()
        for letter, length in zip(kept, data.shape, strict=True)
    ]
    return Image.labelled(data, labels, kept, (kept.index("Y"), kept.index("X")))
