"""Cutting images and cubes into overlapping tiles, with weights that sum to one."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MOST_OVERLAP = 0.4
"""Of a tile's side. With more, a tile's two fades could meet."""


class Span(NamedTuple):
    """A tile's extent on one axis, and the pixels that it shares with the tiles before and after."""

    start: int
    stop: int
    fade_in: int = 0
    fade_out: int = 0
    margin: int = 0  # pixels at a shared edge that have no weight, as the neighbour has them further inside

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def core(self) -> slice:
        """The part, counted from its own start, in which it outweighs its neighbours."""
        return slice(self.fade_in // 2, self.size - self.fade_out // 2)

    def weights(self) -> NDArray[np.float64]:
        weights = np.ones(self.size)
        weights[: self.fade_in] *= _ramp(self.fade_in, self.margin)
        weights[self.size - self.fade_out :] *= 1 - _ramp(self.fade_out, self.margin)
        return weights


class Tile(NamedTuple):
    """A rectangle of the image at `image` on the leading axes, or of some `planes` of the cube there."""

    image: tuple[int, ...]
    rows: Span
    columns: Span
    planes: Span | None = None

    @classmethod
    def of(cls, image: tuple[int, ...], spans: Sequence[Span]) -> "Tile":
        return cls(image, spans[-2], spans[-1], *spans[:-2])

    @property
    def spans(self) -> tuple[Span, ...]:
        return (self.rows, self.columns) if self.planes is None else (self.planes, self.rows, self.columns)

    @property
    def key(self) -> tuple[int | slice, ...]:
        return (*self.image, *(slice(span.start, span.stop) for span in self.spans))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.size for span in self.spans)

    @property
    def blended(self) -> bool:
        return any(span.fade_in or span.fade_out for span in self.spans)

    def weights(self) -> NDArray[np.float64]:
        return reduce(np.multiply.outer, [span.weights() for span in self.spans])

    def layers(self) -> list["Tile"]:
        """Return each plane's rectangle as a tile of its own. An image has one."""
        if self.planes is None:
            return [self]
        planes = range(self.planes.start, self.planes.stop)
        return [Tile((*self.image, plane), self.rows, self.columns) for plane in planes]

    def layer_weights(self) -> NDArray[np.float64]:
        """Return the weight of each of `layers`, by which its own weights are multiplied."""
        return np.ones(1) if self.planes is None else self.planes.weights()


def _ramp(length: int, margin: int) -> NDArray[np.float64]:
    """Rise from 0 to 1, slowly at first: a tile's outermost pixels have the fewest patches over them."""
    risen = (np.arange(length) + 0.5 - margin) / max(length - 2 * margin, 1)
    return np.sin(np.pi / 2 * risen.clip(0, 1)) ** 2


def spans(length: int, side: int, overlap: int = 0, margin: int = 0) -> list[Span]:
    """Cover `length` with the fewest spans of at most `side`, equal to within a pixel."""
    count = max(1, -(-(length - overlap) // (side - overlap)))
    starts = [(length - overlap) * place // count for place in range(count + 1)]
    return [
        Span(start, stop + overlap, overlap * (place > 0), overlap * (place < count - 1), margin)
        for place, (start, stop) in enumerate(pairwise(starts))
    ]


def grid(shape: Sequence[int], *axes: Sequence[Span]) -> Iterator[Tile]:
    """Yield the tiles of each image in turn. `axes` cut the last of `shape`: any planes, rows and columns."""
    for image in np.ndindex(*shape[: -len(axes)]):
        for extent in product(*axes):
            yield Tile.of(image, extent)


def cover(shape: Sequence[int], side: int, overlap: int = 0) -> Iterator[Tile]:
    """Yield tiles that cover images [..., height, width]."""
    return grid(shape, spans(shape[-2], side, overlap), spans(shape[-1], side, overlap))
