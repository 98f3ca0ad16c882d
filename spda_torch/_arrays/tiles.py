"""Cutting images into overlapping tiles, with weights that sum to one."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Span(NamedTuple):
    """A tile's extent on one axis, and the pixels that it shares with the tiles before and after."""

    start: int
    stop: int
    fade_in: int = 0
    fade_out: int = 0

    @property
    def size(self) -> int:
        return self.stop - self.start

    def weights(self) -> NDArray[np.float64]:
        weights = np.ones(self.size)
        weights[: self.fade_in] *= _ramp(self.fade_in)
        weights[self.size - self.fade_out :] *= 1 - _ramp(self.fade_out)
        return weights


class Tile(NamedTuple):
    """A rectangle of the image at `index` on the leading axes."""

    image: tuple[int, ...]
    rows: Span
    columns: Span

    @property
    def key(self) -> tuple[int | slice, ...]:
        return (*self.image, slice(*self.rows[:2]), slice(*self.columns[:2]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    @property
    def blended(self) -> bool:
        return any(span.fade_in or span.fade_out for span in (self.rows, self.columns))

    def weights(self) -> NDArray[np.float64]:
        return np.outer(self.rows.weights(), self.columns.weights())


def _ramp(length: int) -> NDArray[np.float64]:
    """Rise from 0 to 1, slowly at first: a tile's outermost pixels have the fewest patches over them."""
    return np.sin(np.pi / 2 * (np.arange(length) + 0.5) / max(length, 1)) ** 2


def spans(length: int, side: int, overlap: int = 0) -> list[Span]:
    """Cover `length` with the fewest spans of at most `side`, equal to within a pixel."""
    count = max(1, -(-(length - overlap) // (side - overlap)))
    starts = [(length - overlap) * place // count for place in range(count + 1)]
    return [
        Span(starts[place], starts[place + 1] + overlap, overlap * (place > 0), overlap * (place < count - 1))
        for place in range(count)
    ]


def grid(leading: Sequence[int], rows: Sequence[Span], columns: Sequence[Span]) -> Iterator[Tile]:
    """Yield the tiles of each image in turn, row by row."""
    for image in np.ndindex(*leading):
        for row, column in product(rows, columns):
            yield Tile(image, row, column)


def cover(shape: Sequence[int], side: int, overlap: int = 0) -> Iterator[Tile]:
    """Yield tiles that cover images [..., height, width]."""
    return grid(shape[:-2], spans(shape[-2], side, overlap), spans(shape[-1], side, overlap))
