"""The `spda` command. Torch is imported only once there is an image to work on."""

import importlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from spda_torch._cli import messages
from spda_torch._cli.parser import build_parser

_INTERRUPTED = 128 + signal.SIGINT.value  # The status that shells give a command stopped by Ctrl-C.


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Batch systems stop a job with SIGTERM, which would otherwise skip the removal of scratch files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _let_idle_threads_sleep() -> None:
    """OpenMP's threads spin while they wait, which on a busy computer takes the cores from those at work."""
    if "torch" not in sys.modules:  # OpenMP reads this once, as torch loads it.
        os.environ.setdefault("OMP_WAIT_POLICY", "passive")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Return 0, 1 if anything failed, or 130 if interrupted."""
    _let_idle_threads_sleep()
    args = build_parser().parse_args(argv)
    try:
        with _terminate_as_interrupt(), messages.redirect_warnings(messages.warn):
            command = importlib.import_module(f"{__name__}.commands.{args.command.replace('-', '_')}")
            return int(command.run(args))
    except KeyboardInterrupt:
        messages.error("interrupted; finished files are kept, and no partial file is left")
        return _INTERRUPTED
    except messages.EXPECTED as error:
        messages.error(messages.describe(error))
        return 1
