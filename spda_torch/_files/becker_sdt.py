"""Becker & Hickl SDT, through sdtfile."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from spda_torch._extras import require
from spda_torch._files.axes import Label
from spda_torch._files.errors import FormatError, heeding_log
from spda_torch._files.image import Image
from spda_torch._files.reader import Candidate, Options, Rank

sdtfile = require("sdtfile", "sdt", "SDT")


@contextmanager
def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    # sdtfile loads every block as it opens the file, so the size limit can only be checked afterwards.
    with heeding_log("sdtfile"), sdtfile.SdtFile(path) as file:
        found = []
        for index, (data, times) in enumerate(zip(file.data, file.times, strict=True)):
            if data.ndim > 2:  # The others are single decays, or correlation curves.
                summed = Candidate((f"{index}/intensity",), data.shape[:-1], partial(_sum, data), Rank.MINOR)
                found += [Candidate((str(index),), data.shape, partial(_decay, data, times)), summed]
        if not found:
            raise FormatError("holds decay curves with no scan size, not an image: export an image from SPCM")
        yield found


def _letters(data: np.ndarray) -> str:
    """Before the image come the routing channels, if there are several detectors."""
    return "QCYXH"[-data.ndim :]


def _decay(data: np.ndarray, times: np.ndarray) -> Image:
    labels = [Label()] * (data.ndim - 1) + [Label("", "ns", np.asarray(times, float) * 1e9)]
    return Image(data, _letters(data), labels=tuple(labels))


def _sum(data: np.ndarray) -> Image:
    return Image(data.sum(-1, dtype=np.uint32), _letters(data)[:-1])
