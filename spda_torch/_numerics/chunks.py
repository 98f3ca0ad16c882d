"""Splitting a batch into pieces that suit the device, and summing pieces reproducibly."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

ALIGNED = 16
"""Thinner matrices round by where they lie in memory, unless their rows are multiples of this long."""

_CPU_ELEMENTS = 2**21  # 8 MiB of float32: a few such tensors stay in the last-level cache
_THREAD_ELEMENTS = 2**15  # torch uses one more thread for each so many
_elements: ContextVar[int] = ContextVar("chunk_elements", default=_CPU_ELEMENTS)


@contextmanager
def chunk_elements(elements: int) -> Iterator[None]:
    """Set the number of elements in a chunk, for this thread."""
    token = _elements.set(elements)
    try:
        yield
    finally:
        _elements.reset(token)


def chunks(count: int, elements_each: int) -> Iterator[slice]:
    """Cut `count` items into slices of nearly equal length that fit the chunk size."""
    pieces = -(-count // max(1, _elements.get() // max(1, elements_each)))
    for piece in range(pieces):
        yield slice(count * piece // pieces, count * (piece + 1) // pieces)


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Put the results of chunks together, without copying a lone one."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def product(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    """Multiply batches of matrices, rounding alike however many there are.

    A batch of one takes another kernel, and a greedy method turns a last-digit difference into a visible one.
    """
    if len(left) == 1:
        first = torch.bmm(left.expand(2, -1, -1), right.expand(2, -1, -1))[:1]
        return first if out is None else out.copy_(first)
    return torch.bmm(left, right, out=out)


def whole_vectors(elements: int) -> int:
    """Round `elements` up so that each thread of a CPU gets whole vectors of them.

    What is left over goes through a scalar function, which may round otherwise.
    """
    unit = 64 * max(1, min(torch.get_num_threads(), -(-elements // _THREAD_ELEMENTS)))
    return -(-elements // unit) * unit


def accumulate(target: Tensor, index: Tensor, values: Tensor) -> None:
    """Add `values` [n, ...] to the rows `index` [n] of `target`, in the same order on every run."""
    if target.is_cuda:  # index_add_ uses atomics there, whereas this sorts
        target.index_put_((index,), values, accumulate=True)
    elif not target.is_contiguous():  # a transposed matrix: each thread takes some of its columns
        target.T.scatter_add_(1, index.expand(target.shape[1], -1), values.T)
    else:
        target.index_add_(0, index, values)
