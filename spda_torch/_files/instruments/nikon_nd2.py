"""Nikon ND2, through nd2."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._detector.warning import warn
from ..._extras import require
from ..image import Image
from ..reader import Candidate, Options

nd2 = require("nd2", "nd2", "ND2")

_LETTERS = {"P": "R", "U": "Q"}  # Stage positions, and loops of unknown kind. The other letters are ours too.


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    with nd2.ND2File(path) as file:
        yield [Candidate(("0",), tuple(file.shape), partial(_load, file))]


def _load(file: Any) -> Image:
    axes = "".join(_LETTERS.get(letter, letter) for letter in file.sizes)
    try:
        channels = getattr(file.metadata, "channels", None) or []  # The oldest files have none.
    except Exception as error:  # nd2 parses far more than is needed here, and none of it is worth the image.
        warn(f"its pixel size and channel names cannot be read ({error}): left out")
        channels = []
    spacing = {}
    if channels:
        volume = channels[0].volume
        sizes = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        spacing = {letter: abs(size) for letter, size, known in sizes if known and size and letter in axes}
    for loop in file.experiment:
        if loop.type in ("TimeLoop", "NETimeLoop") and "T" in axes:
            phases = getattr(loop.parameters, "periods", [loop.parameters])
            # A period of zero asks for frames as fast as they come, and the one that was reached is noted.
            periods = {phase.periodMs or phase.periodDiff.avg for phase in phases}
            if len(periods) > 1:
                warn("its frame interval changes from phase to phase: left out")
            elif period := max(periods, default=0):
                spacing["T"] = period / 1000
    # A copy, as a single frame is a view of the open file.
    data = np.array(file.asarray()).reshape(file.shape)
    return Image(data, axes, spacing, channels=tuple(channel.channel.name for channel in channels))
