"""Dask arrays: one task a tile, on the same tiles as an array in memory. Schedulers are Dask's affair."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._extras import require
from .conversion import as_array, check_dtype, is_dask, result_dtype
from .device import choose_device, expects_gpu
from .engine import Job, denoise_tiles
from .images import Images, Layout
from .tiles import Span, grid, spans
from .units import Units


def denoise_lazily(
    job: Job, counts: Any, channel_axis: int | None, mask: Any, exposure: Any, units: Units
) -> Any:
    """Build the graph that denoises `counts`, chunked as they are. No value is read."""
    da = require("dask.array", "dask", "denoising a Dask array")
    if any(math.isnan(length) for length in counts.shape):
        raise ValueError("counts has chunks of unknown size: call its compute_chunk_sizes() first")
    layout, dtype = Layout(counts.shape, channel_axis), result_dtype(counts.dtype)
    axes = {
        counts.ndim - 2 + axis: spans(length, job.tiling.side, job.tiling.overlap)
        for axis, length in enumerate(layout.shape[-2:])
    }
    rows, columns = axes.values()
    # Small images go several to a task, which solves them in batches that fit its own device.
    leading = [1] * (counts.ndim - 2)
    if leading:
        fitting = job.tiling.most_tiles((rows[-1].size, columns[-1].size), expects_gpu(job.device))
        leading[-1] = min(fitting, layout.move(counts).chunksize[-3])
    cores = [tuple(s.size - (s.fade_in + s.fade_out) // 2 for s in axis) for axis in axes.values()]
    chunks = da.core.normalize_chunks((*leading, *cores), layout.shape)

    def widen(array: Any, pixels: int) -> Any:
        depth = {axis: pixels for axis in axes if len(axes[axis]) > 1}
        return da.overlap.overlap(array, depth, "none", allow_rechunk=False) if depth else array

    def tiled(array: Any, name: str) -> Any:
        if not is_dask(array):
            array = da.from_array(as_array(array, name), asarray=False)
        check_dtype(array.dtype, name)
        plain = array.dtype if name == "mask" else np.result_type(array.dtype, np.float32)
        array = array.map_blocks(_unmask, plain, meta=np.empty((0,) * array.ndim, plain))
        layout.arrange(array, name)  # which checks its shape
        # Rechunked before it is broadcast, or one map would be copied for a whole stack at once.
        array = layout.move(array)
        array = array.rechunk([1 if size == 1 else c for size, c in zip(array.shape, chunks, strict=True)])
        return widen(da.broadcast_to(array, layout.shape, chunks), job.tiling.overlap // 2)

    given = {"counts": counts, "mask": mask, "exposure": exposure, **units.maps}
    inputs = {name: tiled(array, name) for name, array in given.items() if array is not None}
    meta = np.empty((0,) * counts.ndim, dtype)
    solve = partial(
        _solve, replace(job, progress=False), units.numbers, tuple(inputs), rows, columns, counts.dtype
    )
    weighted = da.map_blocks(solve, *inputs.values(), meta=meta)
    blended = widen(weighted, job.tiling.overlap).map_blocks(partial(_blend, axes), chunks=chunks, meta=meta)
    return layout.put_back(blended).rechunk(counts.chunks)


def _unmask(block: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Mark masked values as missing in a way that survives rechunking: NaN or, in a mask, True."""
    return np.ma.filled(block.astype(dtype, copy=False), np.nan if dtype.kind == "f" else 1)


def _solve(
    job: Job,
    numbers: dict[str, float],
    names: tuple[str, ...],
    rows: list[Span],
    columns: list[Span],
    stored_dtype: np.dtype[Any],
    *blocks: NDArray[Any],
    block_id: tuple[int, ...],
) -> NDArray[Any]:
    arrays: dict[str, Any] = dict(zip(names, blocks, strict=True))
    units = Units(**numbers, **{name: arrays.pop(name) for name in ("gain", "offset") if name in arrays})
    images = Images(
        channel_axis=0 if len(block_id) > 2 else None, units=units, stored_dtype=stored_dtype, **arrays
    )
    row, column = (s._replace(start=0, stop=s.size) for s in (rows[block_id[-2]], columns[block_id[-1]]))
    tiles = list(grid(images.shape[:-2], [row], [column]))
    return denoise_tiles(job, images, tiles, choose_device(job.device))


def _blend(axes: dict[int, list[Span]], block: NDArray[Any], block_id: tuple[int, ...]) -> NDArray[Any]:
    """Add the neighbours' shares, which lie around a tile, to its own, and keep half of each overlap."""
    for axis, along in axes.items():
        _, _, before, after = along[block_id[axis]]
        block = np.moveaxis(block, axis, 0)
        own = block[before : len(block) - after].copy()
        own[:before] += block[:before]
        own[len(own) - after :] += block[len(block) - after :]
        block = np.moveaxis(own[before // 2 : len(own) - after // 2], 0, axis)
    return block
