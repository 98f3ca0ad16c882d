"""Reporting progress, to a bar or to whoever listens in this thread."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

LISTENER: ContextVar[Callable[[float], None]] = ContextVar("listener", default=lambda share: None)
"""Told each further share of this thread's work, when no bar is drawn. It may raise to cancel the work."""


@contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes each further share of the work done."""
    if not shown:
        yield LISTENER.get()
        return
    with tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}") as bar:

        def advance(share: float) -> None:
            bar.update(min(share, 0.9999 - bar.n))  # work is repeated when a GPU runs out of memory

        yield advance
