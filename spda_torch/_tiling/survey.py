"""Settling the units of a whole array before any tile is solved, from a sample of each channel."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._detector.calibration import Calibration, Finding, examine
from .._detector.checks import calibrates, complaint
from .._detector.units import CALIBRATE, Units
from .._detector.warning import warn
from .images import Images
from .tiles import Tile, spans

_SIDE = 256
_MOST_PIXELS, _MOST_CROPS = 2**20, 128  # of each channel
_MOST_NAMED = 4  # channels in one warning


class Survey(NamedTuple):
    """What the noise of each channel showed, and what follows for the units that were `asked`."""

    asked: Units
    findings: Sequence[Finding]

    @property
    def correlated(self) -> bool:
        return any(finding.correlated for finding in self.findings)

    def calibration(self, channel_axis: int | None, axes: int) -> Calibration | None:
        """Return what was found, or None if no channel needs it. Those of several channels broadcast."""
        found = [one.calibration if calibrates(one, self.asked) else None for one in self.findings]
        if not any(found):
            return None
        taken = Calibration(**{"gain": 1.0, "offset": 0.0} | self.asked.numbers)
        merged = found[0] or taken
        if channel_axis is not None and len(found) > 1:
            shape = [-1 if axis == channel_axis % axes else 1 for axis in range(axes)]
            merged = Calibration(
                *(row.reshape(shape) for row in np.transpose([one or taken for one in found]))
            )
        return merged._replace(**self.asked.numbers, **self.asked.maps)

    def message(self, remedy: str = CALIBRATE) -> str:
        """Say what was calibrated, and what contradicts the units. It is empty if there is nothing to say."""
        said = [complaint(finding, self.asked, remedy) for finding in self.findings]
        if len(said) == 1:
            return said[0]
        named = [f"in channel {channel}, {message}" for channel, message in enumerate(said) if message]
        more = [f"and so on, in {len(named) - _MOST_NAMED} more"] * (len(named) > _MOST_NAMED)
        return "; ".join(named[:_MOST_NAMED] + more)

    def announce(self, remedy: str = CALIBRATE) -> bool:
        """Give the warning, if there is one, and return whether there was."""
        if message := self.message(remedy):
            warn(message)
        return bool(message)


def settled(asked: Units, calibration: Calibration | None) -> Units:
    """Return the units to work in: those that were `asked`, completed by what was found."""
    found = calibration or Calibration(1.0, 0.0)
    return replace(asked, **{name: getattr(found, name) for name in asked.unknown})


def survey(sources: Sequence[Images], channel: int | None) -> Survey:
    """Examine `sources`, which have the same units. `channel` is the place of that axis, once arranged."""
    asked, findings = sources[0].units, []
    for crops in choose_crops([images.shape for images in sources], channel):
        sample = [[sources[source].read(tile) for tile in tiles] for source, tiles in crops]
        findings.append(examine(sample, asked.unknown))
    return Survey(asked, findings)


def calibrated(images: Images) -> tuple[Images, Survey, Calibration | None]:
    """Return `images` in settled units, what their noise showed, and any calibration that was found."""
    layout = images.layout
    found = survey([images], layout.place(layout.channel))
    calibration = found.calibration(layout.channel, len(layout.shape))
    return images.in_units(settled(images.units, calibration)), found, calibration


def choose_crops(shapes: Sequence[Sequence[int]], channel: int | None) -> list[list[tuple[int, list[Tile]]]]:
    """Return the crops of each channel: the number of an array, and a tile there, with that of a next frame.

    They depend on the shapes alone, and lie in the same places in each channel.
    """
    grids = []
    for *leading, height, width in shapes:
        axes = [range(1 if axis == channel else length) for axis, length in enumerate(leading)]
        grids.append([*axes, spans(height, _SIDE), spans(width, _SIDE)])
    starts = np.cumsum([0, *(math.prod(map(len, axes)) for axes in grids)])
    places = np.random.default_rng(0).choice(starts[-1], min(starts[-1], _MOST_CROPS), replace=False)
    crops, pixels = [], 0
    for place in places:
        source = int(np.searchsorted(starts, place, "right")) - 1
        indices = np.unravel_index(place - starts[source], [len(axis) for axis in grids[source]])
        *image, rows, columns = (axis[index] for axis, index in zip(grids[source], indices, strict=True))
        frames = [image]
        if long := [axis for axis in range(len(image)) if len(grids[source][axis]) > 1]:
            frames.append(image.copy())
            frames[1][long[-1]] += 1 if image[long[-1]] + 1 < len(grids[source][long[-1]]) else -1
        crops.append((source, frames, rows, columns))
        if (pixels := pixels + rows.size * columns.size) >= _MOST_PIXELS:
            break

    def in_channel(image: list[int], number: int) -> tuple[int, ...]:
        return tuple(number if axis == channel else index for axis, index in enumerate(image))

    return [
        [(source, [Tile(in_channel(f, number), *sides) for f in frames]) for source, frames, *sides in crops]
        for number in range(1 if channel is None else shapes[0][channel])
    ]
