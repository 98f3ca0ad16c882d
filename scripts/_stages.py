"""Attributing time, operator calls and host round trips to the stages of the algorithm."""

import resource
import sys
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from spda_torch._algorithm import sources
from spda_torch._algorithm.auto import filters, stages
from spda_torch._algorithm.network import rates
from spda_torch._algorithm.selection import rounds
from spda_torch._algorithm.spda import algorithm

STAGES = {
    "grouping": (algorithm, "group"),
    "pursuit": (algorithm, "pursue"),
    "learning": (algorithm, "learn"),
    "averaging": (algorithm, "_average"),
    "sources": (sources, "find_sources"),
    "weights": (rounds, "choose_weights"),
    "filters": (filters, "filter_step"),
    "network": (rates, "_rate"),
    "contours": (stages, "smooth_along_contours"),
}
_WAITING_OPERATORS = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "bincount",
    "_unique2",
    "unique_consecutive",
}


def clock():
    """Return the time, once any GPU has finished its work."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def peak_memory():
    """Return the most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@contextmanager
def by_stage(read=clock):
    """Yield a Counter that gathers how far the number `read()` rises within each stage, and in all."""
    totals = Counter()

    def watched(stage, function):
        def wrapper(*arguments, **keywords):
            totals[stage] -= read()
            result = function(*arguments, **keywords)
            totals[stage] += read()
            return result

        return wrapper

    with ExitStack() as stack:
        for stage, (module, name) in STAGES.items():
            stack.enter_context(patch.object(module, name, watched(stage, getattr(module, name))))
        totals["total"] -= read()
        yield totals
        totals["total"] += read()


class Operators(TorchDispatchMode):
    """Counts operator calls but for views, and those whose result the host must wait for."""

    calls = waits = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__
        masked = name == "index" and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.calls += not operator.is_view
        self.waits += masked or name in _WAITING_OPERATORS
        return operator(*args, **(kwargs or {}))


class Copies(TorchFunctionMode):
    """Counts copies to the host, which on a CPU call no operator."""

    waits = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.waits += getattr(function, "__name__", "") in ("cpu", "tolist")
        return function(*args, **(kwargs or {}))
