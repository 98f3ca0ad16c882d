"""Everything the command prints: one line for each result, note, warning or error."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from tqdm import tqdm

EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError)
"""What bad input, a missing extra or an exhausted machine raises. Torch reports devices as RuntimeError."""


def _emit(text: str, stream: TextIO, indent: int = 0) -> None:
    line = "  " * indent + re.sub(r"\s*[\x00-\x1f\x7f]\s*", " ", text).strip()
    # A file's name may hold characters that the terminal's encoding lacks.
    encoding = stream.encoding or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), file=stream)
    stream.flush()


def say(text: str, indent: int = 0) -> None:
    _emit(text, sys.stdout, indent)


def note(text: str) -> None:
    _emit(f"spda: note: {text}", sys.stderr)


def warn(text: str) -> None:
    _emit(f"spda: warning: {text}", sys.stderr)


def error(text: str) -> None:
    _emit(f"spda: error: {text}", sys.stderr)


def describe(problem: BaseException) -> str:
    if isinstance(problem, OSError) and problem.strerror and problem.filename:
        return f"{problem.strerror}: {problem.filename}"
    if isinstance(problem, MemoryError):
        return "out of memory: split the file, or use a larger machine"
    return str(problem) if isinstance(problem, EXPECTED) else f"{type(problem).__name__}: {problem}"


def wants_progress(quiet: bool) -> bool:
    return not quiet and sys.stderr.isatty()


@contextmanager
def redirect_warnings(handle: Callable[[str], None]) -> Iterator[None]:
    """Pass each distinct warning to `handle` as plain text, without the source line that Python adds."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            handle(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


@contextmanager
def about(subject: Path | str) -> Iterator[None]:
    """Put the name of a file in front of any complaint about its contents."""
    try:
        yield
    except ValueError as problem:
        raise ValueError(f"{subject}: {problem}") from problem
