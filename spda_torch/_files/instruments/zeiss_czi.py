"""Zeiss CZI, through pylibCZIrw."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from spda_torch._extras import require
from spda_torch._files.axes import Label
from spda_torch._files.image import Image
from spda_torch._files.reader import Candidate, Options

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


@contextmanager
def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    with czi.open_czi(str(path)) as file:
        box = file.total_bounding_box
        sizes = {key: box[key][1] for key in _DIMENSIONS if key in box and box[key][1] > 1}
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        colour = (3,) if any(kind.startswith("Bgr") for kind in file.pixel_types.values()) else ()
        yield [
            Candidate(
                (str(scene or 0),),
                (*sizes.values(), area.h, area.w, *colour),
                partial(_load, file, sizes, scene, area),
            )
            for scene, area in scenes.items()
        ]


def _load(file: Any, sizes: dict[str, int], scene: int | None, area: Any) -> Image:
    planes, gaps = [], []
    for index in np.ndindex(*sizes.values()):
        read = partial(file.read, roi=tuple(area), plane=dict(zip(sizes, index, strict=True)), scene=scene)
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
    return Image.labelled(
        data,
        [Label(name) for name, _ in described],
        [kind for _, kind in described],
        spacing={letter: step for letter, step in _spacing(root).items() if letter in (*sizes, "Y", "X")},
        channels=tuple(channel.get("Name", "") for channel in channels),
        missing=missing if missing.any() else None,
    )


def _spacing(root: ElementTree.Element) -> dict[str, float]:
    steps = {
        distance.get("Id", ""): float(distance.findtext("Value") or 0) * 1e6  # Always in metres.
        for distance in root.findall(".//Scaling/Items/Distance")
    }
    steps["T"] = float(root.findtext(".//Dimensions/T/Positions/Interval/Increment") or 0)
    return {letter: step for letter, step in steps.items() if step > 0}
