"""Zeiss CZI, through pylibCZIrw."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..._detector.warning import warn
from ..._extras import require
from ..._labels.axes import Label
from ..image import Image
from ..reader import Candidate, Options

czi = require("pylibCZIrw.czi", "czi", "CZI")

# CZI's letters, from the outermost axis in, with the name and the kind of each.
_DIMENSIONS = {
    "B": ("block", "Q"),
    "V": ("view", "Q"),
    "I": ("illumination", "Q"),
    "R": ("rotation", "A"),
    "T": ("time", "T"),
    "H": ("phase", "P"),
    "C": ("channel", "C"),
    "Z": ("z", "Z"),
}
_BLACK, _WHITE = (0.0, 0.0, 0.0), (1.0, 1.0, 1.0)
_LAST_START = 2**16


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    with czi.open_czi(str(path)) as file:
        box = file.total_bounding_box
        sizes = {key: box[key][1] for key in _DIMENSIONS if key in box and box[key][1] > 1}
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        colour = (3,) if any(kind.startswith("Bgr") for kind in _pixel_types(file, sizes).values()) else ()
        yield [
            Candidate(
                (str(scene or 0),),
                (*sizes.values(), area.h, area.w, *colour),
                partial(_load, file, sizes, scene, area),
            )
            for scene, area in scenes.items()
        ]


def _pixel_types(file: Any, sizes: dict[str, int]) -> dict[int, str]:
    """By the number of each channel."""
    first = next((c for c in range(_LAST_START) if file.get_channel_pixel_type(c) != "Invalid"), 0)
    return {
        channel: file.get_channel_pixel_type(channel) for channel in range(first, first + sizes.get("C", 1))
    }


def _starts(file: Any, sizes: dict[str, int], scene: int | None, area: Any) -> dict[str, int]:
    """The first index along each axis, which is not 0 in part of a series. pylibCZIrw gives only sizes."""
    first, kind = min(_pixel_types(file, sizes).items())
    starts = dict.fromkeys(sizes, 0) | {"C": first}
    while True:
        try:
            file.read(roi=(area.x, area.y, 1, 1), plane=starts, scene=scene, pixel_type=kind)
        except RuntimeError as error:
            key = re.search("'(.)' is out-of-range", str(error))
            if not key or starts.get(key[1], _LAST_START) >= _LAST_START:
                raise
            starts[key[1]] += 1
        else:
            return starts


def _load(file: Any, sizes: dict[str, int], scene: int | None, area: Any) -> Image:
    planes, gaps, starts = [], [], _starts(file, sizes, scene, area)
    for index in np.ndindex(*sizes.values()):
        plane = {key: starts[key] + place for key, place in zip(sizes, index, strict=True)}
        kind = file.get_channel_pixel_type(plane.get("C", starts["C"]))
        read = partial(file.read, roi=tuple(area), plane=plane, scene=scene, pixel_type=kind)
        planes.append(read(background_pixel=_BLACK))
        # Where the background shows, no tile of a mosaic was taken.
        gaps.append(planes[-1] != read(background_pixel=_WHITE))
    # Colour is stored as blue, green, red.
    data, missing = (
        np.stack(np.broadcast_arrays(*parts)).reshape(*sizes.values(), area.h, area.w, -1)[..., ::-1]
        for parts in (planes, gaps)
    )
    described = [*(_DIMENSIONS[key] for key in sizes), ("y", "Y"), ("x", "X"), ("", "S")]
    if data.shape[-1] == 1:
        data, missing, described = data[..., 0], missing[..., 0], described[:-1]
    root = ElementTree.fromstring(file.raw_metadata or "<empty/>")
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    if len(channels) > sizes.get("C", 1):
        channels = channels[starts["C"] :][: sizes.get("C", 1)]
    spacing = {letter: step for letter, step in _spacing(root).items() if letter in (*sizes, "Y", "X")}
    labels = [Label(name) for name, _ in described]
    if "T" in sizes and "T" not in spacing:
        labels[list(sizes).index("T")] = _frame_times(root, starts["T"], sizes["T"])
    return Image.labelled(
        data,
        labels,
        [kind for _, kind in described],
        spacing=spacing,
        channels=tuple(channel.get("Name", "") for channel in channels),
        missing=missing if missing.any() else None,
    )


def _frame_times(root: ElementTree.Element, start: int, length: int) -> Label:
    times = np.array((root.findtext(".//Dimensions/T/Positions/List/Offsets") or "").split(), float)
    times = times[start : start + length] if len(times) > length else times
    if len(times) == length:
        return Label("time", "s", times)
    if root.find(".//Dimensions/T/Positions") is not None:  # They are in an attachment.
        warn("its frames' times cannot be read, so the frame interval is left out")
    return Label("time")


def _spacing(root: ElementTree.Element) -> dict[str, float]:
    steps = {
        distance.get("Id", ""): float(distance.findtext("Value") or 0) * 1e6  # Always in metres.
        for distance in root.findall(".//Scaling/Items/Distance")
    }
    steps["T"] = float(root.findtext(".//Dimensions/T/Positions/Interval/Increment") or 0)
    return {letter: step for letter, step in steps.items() if step > 0}
