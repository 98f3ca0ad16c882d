"""A Dask scheduler that finishes an image's chunks in order, so that few are in memory at a time.

Tiles overlap, so every chunk of the result depends on its neighbours. Given such a graph whole, Dask denoises
most of the tiles before it writes any. Here it gets one batch of chunks at a time, and what the next batches
share with those is carried over, so that no tile is denoised twice.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import dask
from dask.core import flatten, get_dependencies
from dask.optimization import cull
from distributed import as_completed
from tqdm import tqdm

BATCH = 16
"""Chunks for each thread: enough to keep it busy, and some 64 MB of results."""


def compute_in_order(
    graph: Any, keys: Any, client: Any = None, progress: bool = False, along: int | None = None, **_: Any
) -> Any:
    """Compute `keys` on the cluster of `client`, or else here, a task at a time: torch uses every core.

    `along` is the joint axis. A tile spans many of its planes, so each cube is finished before the next.
    """
    wanted = list(flatten(keys))
    tasks = cull(dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph), wanted)[0]
    needs: dict[Any, Any] = {key: get_dependencies(tasks, key) for key in tasks}
    uses = Counter([*wanted, *(need for key in tasks for need in needs[key])])
    carried: dict[Any, Any] = {}

    def advance(batch: list[Any]) -> None:
        fresh, reused = _needed(batch, needs, carried)
        uses.subtract(need for key in fresh for need in needs[key])
        # A task that needs nothing is a constant or a read from the store, and is simply done again.
        kept = list({*batch, *(key for key in fresh if uses[key] and needs[key])})
        part = {key: tasks[key] for key in fresh} | {key: carried[key] for key in reused}
        carried.update(zip(kept, _run(part, kept, client), strict=True))
        for key in reused:
            if not uses[key]:
                del carried[key]

    chunks = sorted(_chunks(wanted, needs), key=lambda key: _sort_key(key[1:], along))
    size = BATCH * (max(1, sum(client.nthreads().values())) if client else 1)
    shown = progress and len(chunks) > size
    with tqdm(total=len(chunks), unit="chunk", leave=False, disable=not shown) as bar:
        for start in range(0, len(chunks), size):
            batch = chunks[start : start + size]
            advance(batch)
            bar.update(len(batch))
    advance(wanted)
    return _nested(keys, lambda key: carried[key].result() if client else carried[key])


def _sort_key(index: tuple[int, ...], along: int | None) -> tuple[int, ...]:
    """The key that sorts chunks: their `index`, with the joint axis moved to just before the image."""
    if along is None or along >= len(index) - 2:
        return index
    return (*index[:along], *index[along + 1 : -2], index[along], *index[-2:])


def _chunks(keys: Iterable[Any], needs: dict[Any, Any]) -> set[Any]:
    """The chunks, keyed by a name and their indices, that `keys` are or that they gather."""
    return {
        chunk for key in keys for chunk in ([key] if isinstance(key, tuple) else _chunks(needs[key], needs))
    }


def _needed(batch: list[Any], needs: dict[Any, Any], carried: dict[Any, Any]) -> tuple[set, set]:
    """The tasks that `batch` depends on: those to run, and those whose results are at hand."""
    reached, waiting = set(batch), list(batch)
    while waiting:
        if (key := waiting.pop()) not in carried:
            waiting += needs[key] - reached
            reached |= needs[key]
    return reached - carried.keys(), reached & carried.keys()


def _run(part: dict[Any, Any], keys: Any, client: Any) -> Any:
    """The values of `keys`. On a cluster they stay with the workers, and these are their futures."""
    if client is None:
        return dask.get(part, keys)
    futures = client.get(part, keys, sync=False)
    for future in as_completed(futures, loop=client.loop):
        if future.status != "finished":
            future.result()  # Raises what the task did.
    return futures


def _nested(keys: Any, value_of: Callable[[Any], Any]) -> Any:
    return [_nested(key, value_of) for key in keys] if isinstance(keys, list) else value_of(keys)
