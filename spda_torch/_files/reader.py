"""The interface of a reader: it lists a file's images from their headers, and loads one when asked.

A reader is a module with one generator. It yields once, and keeps the file open for its candidates:

    images(path: Path, options: Options) -> Iterator[list[Candidate]]
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum

from .errors import FormatError
from .events.binning import Binning
from .image import Image

NUMERIC = "buifc"
"""The kinds of dtype that are listed. Complex values are refused later, so that the message can name them."""

_MOST_LISTED = 12
_TABLE_WIDTH = 4  # An array no wider than this is a list of points or a transformation, if there is a choice.
_COMPANION_BYTES = 2**23


@dataclass(frozen=True)
class Options:
    """What a file cannot say for itself."""

    binning: Binning | None = None
    """How to make an image of an event list."""
    decimal: str | None = None
    """The decimal mark of a text matrix, if its numbers could be read either way."""
    mention_masks: bool = False
    """Whether to warn of arrays beside the image that look like its mask."""


class Rank(IntEnum):
    """With nothing selected, the image of the highest rank is read, if it is alone there."""

    ON_REQUEST = 0
    MINOR = 1
    NORMAL = 2
    MAIN = 3


@dataclass(frozen=True)
class Candidate:
    """An array that a file's header announces, not yet loaded."""

    names: tuple[str, ...]
    """What `--select` takes. The first two are shown."""
    shape: tuple[int, ...] | None
    """None if only `load` can tell, which then checks the size limit itself."""
    load: Callable[[], Image]
    rank: Rank = Rank.NORMAL
    lazy: bool = False
    """Whether `load` returns a Dask array, at no cost whatever the shape."""

    @property
    def title(self) -> str:
        size = f" ({'x'.join(map(str, self.shape))})" if self.shape else ""
        return " or ".join(filter(None, self.names[:2])) + size


def is_image(shape: Sequence[int]) -> bool:
    """False for scalars and vectors, however many axes of length 1 they are stored with."""
    return sum(length > 1 for length in shape) >= 2 and 0 not in shape


def rank_by_shape(shape: Sequence[int]) -> Rank:
    """For containers of arbitrary arrays, where a 3x3 matrix is no rival to a picture."""
    return Rank.NORMAL if sum(length > _TABLE_WIDTH for length in shape) >= 2 else Rank.MINOR


def is_companion(shape: Sequence[int], itemsize: int = 8) -> bool:
    """True for a small array that may describe an image (a pixel size, an axis, a matrix), and so is kept."""
    return rank_by_shape(shape) is Rank.MINOR and math.prod(shape) * itemsize <= _COMPANION_BYTES


def highest_ranked(images: Sequence[Candidate]) -> list[Candidate]:
    best = max(Rank.MINOR, *(image.rank for image in images))
    return [image for image in images if image.rank == best]


def choose(images: Sequence[Candidate], select: str | None) -> Candidate:
    """The main image of a file, or the one that `select` names."""
    if select is None:
        chosen = highest_ranked(images)
    else:
        chosen = (
            [image for image in images if select == image.names[0]]  # A title may be another image's number.
            or [image for image in images if select in image.names]
            or [image for image in images if select.lower() in map(str.lower, image.names)]
        )
    if len(chosen) == 1:
        return chosen[0]
    lack = "marks none of its arrays as an image" if select is None else f"holds no image called {select!r}"
    cause = f"holds {len(chosen)} images" if chosen else lack
    titles = [image.title for image in chosen or images]
    more = "; ... (spda info lists them all)" if len(titles) > _MOST_LISTED else ""
    raise FormatError(f"{cause}: pick one with --select, from {'; '.join(titles[:_MOST_LISTED])}{more}")
