"""Filling the tiles that have no observed pixel from the tiles around them."""

from collections import deque
from collections.abc import Sequence
from itertools import product
from operator import getitem
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._algorithm.scene.holes import interpolate_holes
from .._detector.conversion import Plane
from .images import Images
from .tiles import Span, Tile


def fill_gaps(estimate: NDArray[Any], images: Images, tiles: Sequence[Tile], empty: set[Tile]) -> bool:
    """Add the shares of the `empty` tiles to `estimate`, which holds those of the other `tiles`.

    Each carries on what its neighbours have where they overlap it, working inwards from the observed ones.
    Return whether any are left at zero photons, since their whole image is empty.
    """
    places = _places(tiles)
    by_place, waiting = {place: tile for tile, place in places.items()}, set(empty)

    def around(tile: Tile) -> list[Tile]:
        image, indices = places[tile]
        near = ((image, other) for other in product(*(range(index - 1, index + 2) for index in indices)))
        return [by_place[place] for place in near if place in by_place]

    queue = deque(tile for tile in sorted(empty) if not empty.issuperset(around(tile)))
    while queue:
        if (tile := queue.popleft()) not in waiting:
            continue
        covered = np.zeros(tile.shape)
        for other in around(tile):
            if other not in waiting:
                here, there = zip(*map(_shared, tile.spans, other.spans), strict=True)
                covered[here] += other.weights()[there]
        estimate[tile.key] += tile.weights() * completed(estimate[tile.key], covered, images, tile)
        waiting.remove(tile)
        queue += around(tile)
    for tile in sorted(waiting):
        estimate[tile.key] += tile.weights() * completed(
            estimate[tile.key], np.zeros(tile.shape), images, tile
        )
    return bool(waiting)


def completed(weighted: NDArray[Any], covered: Plane, images: Images, tile: Tile) -> Plane:
    """Complete `tile` of `images`, of which `weighted` holds the values times the weights in `covered`.

    What is not covered at all is interpolated, in photons. A plane is filled from itself if any of it is
    covered, so that it keeps its own level, and otherwise from the nearest planes that are.
    """
    known, (gain, offset) = covered > 0, _units(images, tile)
    if not known.any():
        return offset
    photons = np.where(known, (weighted / np.where(known, covered, 1) - offset) / gain, 0)
    planes, known = (array.reshape(-1, *known.shape[-2:]) for array in (photons, known))
    with_data = np.flatnonzero(known.any((1, 2)))
    for plane in with_data:
        planes[plane] = interpolate_holes(planes[plane], known[plane])
    for plane in np.setdiff1d(range(len(planes)), with_data):
        before, share = divmod(np.interp(plane, with_data, range(len(with_data))), 1)
        pair = with_data[int(before) : int(before) + 2]
        planes[plane] = (1 - share) * planes[pair[0]] + share * planes[pair[-1]]
    return planes.reshape(photons.shape) * gain + offset


def _units(images: Images, tile: Tile) -> tuple[Plane, Plane]:
    """Return the gain and the offset of each pixel of `tile`."""
    gain, offset = np.empty((2, len(tile.layers()), *tile.shape[-2:]))
    for plane, layer in enumerate(tile.layers()):
        reading = images.read(layer)
        gain[plane], offset[plane] = reading.gain, reading.offset
    return gain.reshape(tile.shape), offset.reshape(tile.shape)


def _places(tiles: Sequence[Tile]) -> dict[Tile, tuple[tuple[int, ...], tuple[int, ...]]]:
    """Return each tile's image, and its index on each axis of the grid."""
    axes = [sorted(set(axis)) for axis in zip(*(tile.spans for tile in tiles), strict=True)]
    indices = [{span: index for index, span in enumerate(axis)} for axis in axes]
    return {tile: (tile.image, tuple(map(getitem, indices, tile.spans))) for tile in tiles}


def _shared(span: Span, other: Span) -> tuple[slice, slice]:
    """Return where two spans overlap, within the first and within the second."""
    start, stop = max(span.start, other.start), min(span.stop, other.stop)
    return slice(start - span.start, stop - span.start), slice(start - other.start, stop - other.start)
