"""What goes wrong with files, and how it is said."""

import logging
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import BufferingHandler

from .. import _limits
from .._detector.warning import warn


class FormatError(ValueError):
    """A file cannot be used. The message names the cause and the remedy."""


class NeedsBinning(FormatError):
    """The file is a sound event list. The message describes it, and suggests a pixel size."""


def damaged(detail: object) -> FormatError:
    return FormatError(
        f"is truncated, damaged or not what its extension says ({detail}): copy or export it again"
    )


def unsupported(feature: object) -> FormatError:
    """For a file that may well be sound."""
    return FormatError(f"uses a feature that cannot be read here ({feature}): export it as a plain TIFF")


def check_header(shape: Sequence[int]) -> None:
    """The size limit, as an error that is not mistaken for a damaged file."""
    try:
        _limits.check_size([int(length) for length in shape])
    except ValueError as error:
        raise FormatError(f"{error}; the command takes any size from OME-Zarr to OME-Zarr") from None


def check_total(number: int, things: str, remedy: str) -> None:
    """The size limit, for what has to be loaded whole before an image can be made of it."""
    if number > _limits.MAX_ELEMENTS:
        raise FormatError(f"holds {number:,} {things}, past the limit of {_limits.MAX_ELEMENTS:,}: {remedy}")


@contextmanager
def heeding_log(library: str, judge: Callable[[str], None] = lambda _: None) -> Iterator[None]:
    """Turn what `library` logs into warnings. `judge` sees each message first, and may raise."""
    logger, collector = logging.getLogger(library), BufferingHandler(capacity=sys.maxsize)
    collector.setLevel(logging.WARNING)
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [collector], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
        messages = [re.sub(r"^<\w+\.[^>]*> ", "", record.getMessage()) for record in collector.buffer]
        for message in messages:
            judge(message)
    for message in messages:
        warn(message)
