"""Looking at part of an image that may be too large to load, and at whether it holds photons."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spda_torch._detector.calibration import Calibration
from spda_torch._detector.checks import UNOBSERVED, check_tiles
from spda_torch._detector.conversion import is_dask
from spda_torch._detector.reading import Reading
from spda_torch._detector.units import Units
from spda_torch._tiling.images import Images
from spda_torch._tiling.layout import Layout
from spda_torch._tiling.lazy import survey_lazily
from spda_torch._tiling.survey import Survey, settled, survey
from spda_torch._tiling.tiles import cover

SIDE = 1024
"""Pixels a side of the part that is looked at."""
_MOST_PLANES = 16

Key = tuple[int | slice, ...]


def middle(shape: tuple[int, ...], side: int | None = SIDE) -> Key:
    """The middle plane of [..., height, width], cut to at most `side` pixels around its centre."""
    starts = [max(0, length - (side or length)) // 2 for length in shape[-2:]]
    spans = [slice(start, start + side if side else None) for start in starts]
    return (*(length // 2 for length in shape[:-2]), *spans)


def cut(values: Any, shape: tuple[int, ...], key: Key) -> Any:
    """Load the part `key` of an array that broadcasts to `shape`. A number, or None, stays as it is."""
    if not np.ndim(values):
        return values
    part = np.broadcast_to(values, shape)[key]
    return part.compute(scheduler="synchronous") if hasattr(part, "compute") else part


def _measured(maps: dict[str, Any]) -> tuple[Any, Any, Units]:
    return maps["mask"], maps["exposure"], Units(maps["gain"], maps["offset"])


def survey_of(
    counts: Any, maps: dict[str, Any], channel_axis: int | None
) -> tuple[Survey, Calibration | None]:
    """What the library will find in the noise of `counts` [..., height, width], in memory or in Dask."""
    if is_dask(counts):
        found = survey_lazily(counts, Layout(counts.shape, channel_axis), *_measured(maps))
    else:
        images = Images(counts, channel_axis, *_measured(maps))
        found = survey([images], images.layout.place(channel_axis))
    return found, found.calibration(channel_axis, counts.ndim)


def calibrated(maps: dict[str, Any], calibration: Calibration | None) -> dict[str, Any]:
    """`maps`, with the gain and offset that the library works in."""
    return maps | vars(settled(Units(maps["gain"], maps["offset"]), calibration))


def defects(counts: Any, maps: dict[str, Any], warned: bool, joint: bool = False) -> list[str]:
    """What else the library would warn of, in the middle of planes spread through `counts`. It may raise."""
    observed = []

    def noted(reading: Reading) -> Reading:
        observed.append(reading.exposure.any())
        return reading

    found = check_tiles(map(noted, _readings(counts, maps)), not warned)
    # A cube's empty planes are filled in, as is the empty middle of a larger image.
    enough = any(observed) if joint else all(observed)
    if not enough and max(counts.shape[-2:]) <= SIDE:
        return [UNOBSERVED, *found]
    return found


def _readings(counts: Any, maps: dict[str, Any]) -> Iterator[Reading]:
    leading, spans = counts.shape[:-2], middle(counts.shape)[-2:]
    planes = math.prod(leading)
    for place in np.linspace(0, planes - 1, min(planes, _MOST_PLANES)).astype(int):
        key = (*map(int, np.unravel_index(place, leading) if leading else ()), *spans)
        part = {name: cut(values, counts.shape, key) for name, values in maps.items()}
        images = Images(cut(counts, counts.shape, key), None, *_measured(part))
        yield from map(images.read, cover(images.shape, SIDE))
