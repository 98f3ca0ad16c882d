"""Fading tiles into one another, and filling those that have no observed pixel from the tiles around them."""

from collections import deque
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._algorithm.scene.holes import interpolate_holes
from .._detector.conversion import Flags, Plane
from .images import Images
from .tiles import Span, Tile, grid


class Blend:
    """A weighted sum of tiles of `images`, which are cut into the spans of `axes`.

    `total` is laid out as the counts were given.
    """

    def __init__(self, images: Images, axes: Sequence[Sequence[Span]]) -> None:
        self.total = np.zeros(images.layout.given, images.dtype)
        self.tiles = list(grid(images.shape, *axes))
        self._images, self._axes, self._arranged = images, axes, images.layout.move(self.total)
        self._added: set[Tile] = set()

    def add(self, tile: Tile, values: NDArray[Any] | float) -> None:
        self._arranged[tile.key] += tile.weights() * values
        self._added.add(tile)

    def reaches(self, tile: Tile) -> bool:
        """Say whether `tile`, or any that overlaps it, has been added."""
        return not self._added.isdisjoint(self._around(tile))

    def fill_gaps(self) -> bool:
        """Add the tiles that are missing, each by carrying on what its neighbours have, working inwards.

        Return whether any are left at zero photons, since their whole image is empty.
        """
        queue = deque(tile for tile in self._missing() if self.reaches(tile))
        while queue:
            if (tile := queue.popleft()) not in self._added:
                self.add(tile, self.completed(tile))
                queue += self._around(tile)
        for tile in (unobserved := self._missing()):
            self.add(tile, _units(self._images, tile)[1])
        return bool(unobserved)

    def completed(self, tile: Tile) -> Plane:
        """Return the weighted mean over `tile` of what has been added, interpolated where nothing has."""
        covered, (gain, offset) = np.zeros(tile.shape), _units(self._images, tile)
        for other in self._around(tile):
            if other in self._added:
                here, there = zip(*map(_shared, tile.spans, other.spans), strict=True)
                covered[here] += other.weights()[there]
        if not (known := covered > 0).any():
            return offset
        photons = (self._arranged[tile.key] / np.where(known, covered, 1) - offset) / gain
        return _interpolated(np.where(known, photons, 0), known) * gain + offset

    def _missing(self) -> list[Tile]:
        return sorted(set(self.tiles) - self._added)

    def _around(self, tile: Tile) -> list[Tile]:
        near = [
            [other for other in axis if other.start < span.stop and span.start < other.stop]
            for axis, span in zip(self._axes, tile.spans, strict=True)
        ]
        return [Tile.of(tile.image, spans) for spans in product(*near)]


def _interpolated(photons: Plane, known: Flags) -> Plane:
    """Fill a plane from itself if any of it is `known`, to keep its level, or else from the nearest."""
    as_planes = (-1, *known.shape[-2:])
    planes, known = photons.reshape(as_planes), known.reshape(as_planes)
    with_data = np.flatnonzero(known.any((1, 2)))
    for plane in with_data:
        planes[plane] = interpolate_holes(planes[plane], known[plane])
    for plane in np.setdiff1d(range(len(planes)), with_data):
        before, share = divmod(np.interp(plane, with_data, range(len(with_data))), 1)
        pair = with_data[int(before) : int(before) + 2]
        planes[plane] = (1 - share) * planes[pair[0]] + share * planes[pair[-1]]
    return planes.reshape(photons.shape)


def _units(images: Images, tile: Tile) -> tuple[Plane, Plane]:
    """Return the gain and the offset of each pixel of `tile`."""
    gain, offset = np.empty((2, len(tile.layers()), *tile.shape[-2:]))
    for plane, layer in enumerate(tile.layers()):
        reading = images.read(layer)
        gain[plane], offset[plane] = reading.gain, reading.offset
    return gain.reshape(tile.shape), offset.reshape(tile.shape)


def _shared(span: Span, other: Span) -> tuple[slice, slice]:
    """Return where two spans overlap, within the first and within the second."""
    start, stop = max(span.start, other.start), min(span.stop, other.stop)
    return slice(start - span.start, stop - span.start), slice(start - other.start, stop - other.start)
