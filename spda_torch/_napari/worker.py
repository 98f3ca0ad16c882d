"""One task on napari's pool of threads, with progress and cancel."""

from collections.abc import Callable
from typing import Any

from napari.qt.threading import WorkerBase, WorkerBaseSignals
from qtpy.QtCore import Signal

from .tasks import Listener


class _Cancelled(BaseException):
    """Unwinds the task. It is no `Exception`, so that nothing on the way can take it for a failure."""


class _Signals(WorkerBaseSignals):
    advanced = Signal(float)  # the share of the whole that is done


class Worker(WorkerBase):
    """Runs `task`. After `quit`, which napari also calls as it exits, it stops at the task's next step."""

    def __init__(self, task: Callable[[Listener], Any]) -> None:
        super().__init__(SignalsClass=_Signals)
        self._task, self._done = task, 0.0

    def work(self) -> Any:
        try:
            return self._task(self._advance)
        except _Cancelled:
            return None

    def _advance(self, share: float) -> None:
        if self.abort_requested:
            raise _Cancelled
        self._done = min(self._done + share, 1.0)  # work is repeated when a GPU runs out of memory
        self.advanced.emit(self._done)
