"""What every format reads into and writes from."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spda_torch._limits import check_size

RECORD_KEY = "spda"
"""The key, attribute or variable of an output that holds the settings used."""

Record = dict[str, Any]


class FormatError(ValueError):
    """A file cannot be used. The message names the cause and the way on."""


@dataclass(frozen=True)
class Image:
    """An array as a file stores it, with what must survive denoising."""

    data: np.ndarray
    axes: str = ""
    """A letter for each axis (Y, X, Z, T, C, S for colour, Q for other), or empty if the file has none."""
    spacing: dict[str, float] = field(default_factory=dict)
    """Step along X, Y and Z in micrometres and along T in seconds, where known."""
    missing: np.ndarray | None = None
    """True where the file marks a value as absent. Broadcasts to `data`."""
    alpha: np.ndarray | None = None
    """Opacity from 0 to 1, [height, width]."""
    native: dict[str, Any] = field(default_factory=dict)
    """Metadata that only the source format can hold, under that format's name."""

    @property
    def letters(self) -> str:
        """`axes`, taking the last two as the image where the file does not say."""
        return self.axes or "YX".rjust(self.data.ndim, "Q")

    @property
    def image_axes(self) -> tuple[int, int]:
        return self.letters.index("Y"), self.letters.index("X")

    def with_channel_axis(self, axis: int | None) -> "Image":
        """Take `axis` as channels, and the last two of the others as the image."""
        ndim = self.data.ndim
        if axis is None:
            if self.letters.endswith("QYX") and self.data.shape[-1] <= 4 < self.data.shape[-2]:
                raise FormatError(
                    f"shape {self.data.shape} looks like channels last: pass --channel-axis -1 if it is, "
                    "or --channel-axis 0 for a stack of narrow images"
                )
            return self
        if ndim < 3 or not -ndim <= axis < ndim:
            raise FormatError(f"shape {self.data.shape} has no channel axis {axis}: check --channel-axis")
        if self.axes and axis % ndim not in self.image_axes:
            return self
        others = "YX".rjust(ndim - 1, "Q")
        return replace(self, axes=others[: axis % ndim] + "C" + others[axis % ndim :])

    def planes(self) -> np.ndarray:
        """The data as [..., height, width], NaN where missing."""
        data = self.data
        if self.missing is not None and self.missing.any():
            data = np.where(self.missing, np.float32("nan"), data)
        return np.moveaxis(data, self.image_axes, (-2, -1))

    def with_planes(self, planes: np.ndarray) -> "Image":
        """The same image holding other values, given as [..., height, width]."""
        return replace(self, data=np.moveaxis(planes, (-2, -1), self.image_axes), missing=None)

    def with_image_axes(self, where: tuple[int, int]) -> "Image":
        """The same image with Y and X moved to `where`."""
        letters = [letter for letter in self.letters if letter not in "YX"]
        for position, letter in zip(where, "YX", strict=True):
            letters.insert(position % self.data.ndim, letter)
        return replace(self, data=np.moveaxis(self.data, self.image_axes, where), axes="".join(letters))

    def without_alpha(self) -> "Image":
        """Take the last sample of [height, width, samples] as opacity. Invisible pixels are missing."""
        colour, alpha = self.data[..., :-1], self.data[..., -1]
        opacity = alpha / np.float32(np.iinfo(alpha.dtype).max)
        if colour.shape[-1] == 1:
            return replace(self, data=colour[..., 0], axes="YX", alpha=opacity, missing=alpha == 0)
        return replace(self, data=colour, alpha=opacity, missing=alpha[..., None] == 0)


@dataclass(frozen=True)
class Candidate:
    """An array that a file's header announces, not yet loaded."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    handle: Any = None


def is_image(shape: Sequence[int]) -> bool:
    """False for scalars and vectors, however many axes of length 1 they are stored with."""
    return sum(length > 1 for length in shape) >= 2 and 0 not in shape


def is_companion(shape: Sequence[int]) -> bool:
    """True for a scalar or vector that may describe an image (a pixel size, an axis), and so is kept."""
    return not is_image(shape) and math.prod(shape) <= 2**20


def choose(candidates: Sequence[Candidate], select: str | None) -> Candidate:
    """The one image of a file, or the one that `select` names, once its size is known to be allowed."""
    images = [candidate for candidate in candidates if is_image(candidate.shape)]
    if not images:
        raise FormatError("holds no numeric array with two or more axes: save the image as one")
    chosen = images
    if select is not None:
        chosen = [image for image in images if select in image.names] or [
            image for image in images if select.lower() in map(str.lower, image.names)
        ]
    if len(chosen) != 1:
        listing = "; ".join(
            f"{' or '.join(filter(None, image.names[:2]))} ({'x'.join(map(str, image.shape))})"
            for image in (chosen or images)[:12]
        )
        cause = f"holds {len(chosen)} images" if chosen else f"holds no image called {select!r}"
        more = "; ..." if len(chosen or images) > 12 else ""
        raise FormatError(f"{cause}: pick one with --select, from {listing}{more}")
    check_header(chosen[0].shape)
    return chosen[0]


def check_header(shape: Sequence[int]) -> None:
    """The size limit, as an error that is not mistaken for a damaged file."""
    try:
        check_size([int(length) for length in shape])
    except ValueError as error:
        raise FormatError(str(error)) from None


def damaged(detail: object) -> FormatError:
    return FormatError(
        f"is truncated, damaged or not what its extension says ({detail}): copy or export it again"
    )


def record_text(record: Record) -> str:
    """JSON on one ASCII line. Characters that FITS or XML give a meaning are escaped, so names stay text."""
    return json.dumps(record).translate({ord(mark): f"\\u{ord(mark):04x}" for mark in "'&<>\x7f"})
