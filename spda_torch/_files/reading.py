"""Reading a file of any format: the checks and the error messages that all readers share."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from .._detector.warning import warn
from .errors import FormatError, check_header, damaged, unsupported
from .formats import Format, first_bytes, format_by_content, is_store
from .image import Image
from .reader import Candidate, Options, choose, is_image

_MASK = re.compile(r"mask|bad.?pix|\b(dq|bpm|quality)\b", re.IGNORECASE)


def read(path: Path, select: str | None = None, options: Options | None = None, lazy: bool = False) -> Image:
    """Load the image in `path`, or the one that `select` names. Values are never rescaled by their type.

    With `lazy`, a format that can do so returns a Dask array, of any size.
    """
    # Warnings are held back, so that a refusal is one line.
    with warnings.catch_warnings(record=True) as caught, contents(path, options) as images:
        chosen = choose(images, select)
        image = load(path, chosen, lazy)
        if options and options.mention_masks and image.missing is None:
            _mention_masks([other for other in images if other is not chosen], image)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    return image


def _mention_masks(others: list[Candidate], image: Image) -> None:
    """No standard says whether such an array marks the good pixels or the bad, so it is left to the user."""
    sides = tuple(image.data.shape[axis] for axis in image.image_axes)
    for other in others:
        if _MASK.search(" ".join(other.names)) and other.shape in (image.data.shape, sides):
            warn(
                f"its array {other.title} is not applied: if it is non-zero at missing pixels, "
                f"pass this file as --mask too, with --mask-select {other.names[0]}"
            )


@contextmanager
def contents(path: Path, options: Options | None = None) -> Iterator[list[Candidate]]:
    """Yield the images in `path`, of which there is at least one, to be passed to `load`."""
    # First, so that a missing or unreadable file is not reported as a damaged one.
    if not is_store(path) and not first_bytes(path, 1):
        raise damaged("it is empty")
    kind, options = format_by_content(path), options or Options()
    if options.binning and kind.name != "fits":
        raise FormatError("is not a FITS event list, so it cannot be binned: leave out --bin")
    reader = kind.module()
    with _explaining(kind), contextmanager(reader.images)(path, options) as found:
        images = [candidate for candidate in found if candidate.shape is None or is_image(candidate.shape)]
        if not images:
            raise FormatError("holds no numeric array with two or more axes: save the image as one")
        yield images


def load(path: Path, candidate: Candidate, lazy: bool = False) -> Image:
    """Load one of the `contents` of `path`, once its size is known to be allowed."""
    lazy = lazy and candidate.lazy
    if candidate.shape and not lazy:
        check_header(candidate.shape)
    with _explaining(format_by_content(path)):
        image = candidate.load()
        if image.data.dtype.kind not in "buif":
            raise FormatError(f"holds {image.data.dtype} values, which are not counts: save real numbers")
        if hasattr(image.data, "compute") and not lazy:
            image = replace(image, data=image.data.compute(scheduler="synchronous"))
    return image


@contextmanager
def _explaining(kind: Format) -> Iterator[None]:
    try:
        yield
    except (FormatError, ImportError, MemoryError, PermissionError, BrokenPipeError, Warning):
        raise
    except NotImplementedError as error:
        raise unsupported(error) from error
    except Exception as error:  # Decoders raise anything from EOFError to KeyError on bad bytes.
        if not kind.library:
            raise damaged(error) from error
        raise FormatError(
            f"{kind.library} cannot read it ({error}). It is truncated, not what its extension says, or of a "
            f"kind that {kind.library} does not know: update that library, or export the image as TIFF"
        ) from error
