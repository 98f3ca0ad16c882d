"""Sizing batches and chunks by the memory that a device has, and sharing a GPU among threads."""

import os
import re
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

from .._numerics.chunks import chunk_elements

_T = TypeVar("_T")

CPU_BATCH_BYTES = 768 * 2**20
"""What a batch may take on a CPU. A larger one would save no more time."""

_BATCH_SHARE = 0.5  # of a GPU's free memory; chunks have the rest
_SMALLEST_CHUNK = 2**16  # elements
_BYTES_PER_ELEMENT = 64  # float32, with room for the dozen tensors of that size that a stage holds
# NVIDIA's libraries allocate for themselves, and torch passes their failures on as plain errors. cuFFT calls
# it an internal error when a plan does not fit, and cuBLAS and cuDNN can then fail to start.
_FAILED_ALLOCATION = re.compile(
    r"CU\w+_ALLOC(ATION)?_FAILED|CUFFT_INTERNAL_ERROR|CU\w+_STATUS_NOT_INITIALIZED|CUDA error: out of memory"
)


class _Turns:
    """Lets one thread at a time use each GPU. Several would each take its free memory for their own."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._gpus: dict[int, threading.RLock] = {}

    @contextmanager
    def take(self, gpu: torch.device) -> Iterator[None]:
        with self._lock:
            if gpu.index not in self._gpus:
                # Torch loads its linear algebra for CUDA on first use, and raises if two threads race to it.
                torch.linalg.inv_ex(torch.eye(2, dtype=torch.float32, device=gpu))
                self._gpus[gpu.index] = threading.RLock()
        with self._gpus[gpu.index]:
            yield


_TURNS = _Turns()
if hasattr(os, "register_at_fork"):  # a DataLoader may fork while another thread holds a lock
    os.register_at_fork(after_in_child=_TURNS.reset)


def in_batches(
    solve: Callable[[slice], _T], count: int, bytes_each: int, device: torch.device
) -> Iterator[tuple[slice, _T]]:
    """Call `solve` on slices of `count` images that fit in memory, and yield each slice with its result."""
    if device.type == "cuda":
        yield from _on_gpu(solve, count, bytes_each, device)
        return
    done = 0
    while done < count:
        part = _next_part(done, count, CPU_BATCH_BYTES // bytes_each)
        yield part, solve(part)
        done = part.stop


def within_memory(job: Callable[[], _T], device: torch.device) -> _T:
    """Run a `job` that cannot be split into batches, with chunks that fit in memory."""
    return next(in_batches(lambda _: job(), 1, 1, device))[1]


def _on_gpu(
    solve: Callable[[slice], _T], count: int, bytes_each: int, gpu: torch.device
) -> Iterator[tuple[slice, _T]]:
    """Halve both the batch and the chunks each time that memory runs out, and keep them so."""
    if gpu.index is None:  # torch 2.4 cannot report the memory of a device without one
        gpu = torch.device("cuda", torch.cuda.current_device())
    done, most_images, most_elements = 0, count, sys.maxsize
    while done < count:
        with _TURNS.take(gpu):
            free = _free_bytes(gpu)
            part = _next_part(done, count, min(most_images, int(_BATCH_SHARE * free) // bytes_each))
            images = part.stop - part.start
            fitting = (free - images * bytes_each) // _BYTES_PER_ELEMENT
            elements = max(_SMALLEST_CHUNK, min(most_elements, fitting))
            try:
                with chunk_elements(elements):
                    result = solve(part)
            except RuntimeError as error:
                if not _lacks_memory(error) or (images == 1 and elements == _SMALLEST_CHUNK):
                    raise
                most_images, most_elements = images // 2, elements // 2
                traceback.clear_frames(error.__traceback__)  # which hold the tensors
                torch.cuda.empty_cache()  # those libraries cannot use what torch keeps for itself
                continue
        yield part, result
        done = part.stop


def _lacks_memory(error: RuntimeError) -> bool:
    return isinstance(error, torch.cuda.OutOfMemoryError) or bool(_FAILED_ALLOCATION.search(str(error)))


def _next_part(done: int, count: int, most: int) -> slice:
    """Return the first of the fewest equal parts of what is left. It holds one image at least."""
    parts = -(-(count - done) // max(1, most))
    return slice(done, done + -(-(count - done) // parts))


def _free_bytes(gpu: torch.device) -> int:
    cached = torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)
    return torch.cuda.mem_get_info(gpu)[0] + cached
