"""Looking at part of an image that may be too large to load, and at whether it holds photons."""

import math
from typing import Any

import numpy as np

from spda_torch._arrays.doubts import report_doubts
from spda_torch._arrays.images import Images
from spda_torch._arrays.photons import to_photons
from spda_torch._arrays.tiles import cover
from spda_torch._arrays.units import Units

SIDE = 1024
_MOST_PLANES = 16

Key = tuple[int | slice, ...]


def middle(shape: tuple[int, ...], side: int | None = SIDE) -> Key:
    """The middle plane of [..., height, width], cut to at most `side` pixels around its centre."""
    starts = [max(0, length - (side or length)) // 2 for length in shape[-2:]]
    spans = [slice(start, side and start + side) for start in starts]
    return (*(length // 2 for length in shape[:-2]), *spans)


def cut(values: Any, shape: tuple[int, ...], key: Key) -> Any:
    """Load the part `key` of an array that broadcasts to `shape`. A number, or None, stays as it is."""
    if not np.ndim(values):
        return values
    part = np.broadcast_to(values, shape)[key]
    return part.compute(scheduler="synchronous") if hasattr(part, "compute") else part


def warn_of_doubts(counts: Any, maps: dict[str, Any]) -> None:
    """Warn, or raise, as the library would on the middle of a few planes spread through `counts`."""
    planes = math.prod(counts.shape[:-2])
    for place in np.unique(np.linspace(0, planes - 1, min(planes, _MOST_PLANES)).astype(int)):
        key = (*map(int, np.unravel_index(place, counts.shape[:-2] or (1,))), *middle(counts.shape)[-2:])
        key = key[-counts.ndim :]
        part = {name: cut(values, counts.shape, key) for name, values in maps.items()}
        units = Units(part["gain"], part["offset"])
        images = Images(cut(counts, counts.shape, key), None, part["mask"], part["exposure"], units)
        report_doubts(to_photons(images.read(tile)) for tile in cover(images.shape, SIDE))
