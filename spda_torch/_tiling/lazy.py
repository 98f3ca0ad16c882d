"""Dask arrays: a graph with one task for each tile, on the same tiles as an array in memory."""

import math
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._detector.conversion import Plane, as_array, check_dtype, dask_array, is_dask, result_dtype
from .._detector.doubts import UNOBSERVED
from .._detector.units import Units
from .._detector.warning import warn
from .device import choose_device, expects_gpu
from .engine import Job, denoise_tiles
from .gaps import carried_on
from .images import Images, complete_map
from .layout import Layout
from .tiles import Span, grid

_OUT_OF_REACH = (
    "a tile and all those around it have no observed pixel, so it is returned as zero photons: "
    "a hole so large is filled in only in an array that is in memory"
)


class _Chunking(NamedTuple):
    """How the arranged arrays are cut. A chunk is the core of a tile, in one image or several."""

    spans: list[list[Span]]  # of each axis that is tiled
    chunks: tuple[tuple[int, ...], ...]
    overlaps: dict[int, int]  # of each axis that has several tiles


def denoise_lazily(
    job: Job,
    counts: Any,
    channel_axis: int | None,
    joint_axis: int | None,
    mask: Any,
    exposure: Any,
    units: Units,
) -> Any:
    """Build the graph that denoises `counts`, chunked as they are. No value is read."""
    if any(math.isnan(length) for length in counts.shape):
        raise ValueError("counts has chunks of unknown size: call its compute_chunk_sizes() first")
    layout, dtype = Layout(counts.shape, channel_axis, joint_axis), result_dtype(counts.dtype)
    if job.psf is not None:
        job.psf.check_planes(layout.shape)
    chunking = _chunking(job, layout, counts)
    given = {"counts": counts, "mask": mask, "exposure": exposure, **units.maps}
    tiled = {
        name: _tiled(array, name, layout, chunking) for name, array in given.items() if array is not None
    }
    map_blocks = partial(dask_array().map_blocks, meta=np.empty((0,) * counts.ndim, dtype))

    job = replace(job, progress=False)
    solve = partial(_solve, job, units.numbers, tuple(tiled), chunking.spans, counts.dtype)
    weighted = map_blocks(solve, *tiled.values())
    blend = partial(_blend, units.numbers, tuple(units.maps), chunking.spans)
    maps = [tiled[name] for name in units.maps]
    blended = map_blocks(blend, _widened(weighted, chunking, 1), *maps, chunks=chunking.chunks)
    return layout.put_back(blended).rechunk(counts.chunks)


def _chunking(job: Job, layout: Layout, counts: Any) -> _Chunking:
    axes = job.tiling.spans(layout.shape)
    # Small images go several to a task, which solves them in batches that fit its own device.
    leading = [1] * (counts.ndim - len(axes))
    if leading:
        fitting = job.tiling.most_tiles([axis[-1].size for axis in axes], expects_gpu(job.device))
        leading[-1] = min(fitting, layout.move(counts).chunksize[len(leading) - 1])
    cores = [tuple(span.core.stop - span.core.start for span in axis) for axis in axes]
    chunks = dask_array().core.normalize_chunks((*leading, *cores), layout.shape)
    overlaps = {place: axis[0].fade_out for place, axis in enumerate(axes, len(leading)) if len(axis) > 1}
    return _Chunking(axes, chunks, overlaps)


def _tiled(array: Any, name: str, layout: Layout, chunking: _Chunking) -> Any:
    """Return the argument `name` as an arranged Dask array whose blocks are whole, overlapping tiles."""
    da = dask_array()
    if not is_dask(array):
        array = da.from_array(as_array(array, name), asarray=False)
    check_dtype(array.dtype, name)
    plain = array.dtype if name == "mask" else np.result_type(array.dtype, np.float32)
    array = array.map_blocks(_unmask, plain, meta=np.empty((0,) * array.ndim, plain))
    layout.arrange(array, name)  # which checks its shape
    # Rechunked before it is broadcast, or one map would be copied for a whole stack at once.
    array = layout.move(array)
    chunks = [1 if size == 1 else cut for size, cut in zip(array.shape, chunking.chunks, strict=True)]
    return _widened(da.broadcast_to(array.rechunk(chunks), layout.shape, chunking.chunks), chunking, 0.5)


def _widened(array: Any, chunking: _Chunking, share: float) -> Any:
    """Add to each side of a chunk a `share` of the overlap."""
    depth = {axis: int(share * overlap) for axis, overlap in chunking.overlaps.items()}
    return dask_array().overlap.overlap(array, depth, "none", allow_rechunk=False) if depth else array


def _unmask(block: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Mark masked values as missing in a way that survives rechunking: NaN or, in a mask, True."""
    return np.ma.filled(block.astype(dtype, copy=False), np.nan if dtype.kind == "f" else 1)


def _tile_spans(axes: list[list[Span]], block_id: tuple[int, ...]) -> list[Span]:
    return [axis[place] for axis, place in zip(axes, block_id[-len(axes) :], strict=True)]


def _solve(
    job: Job,
    numbers: dict[str, float],
    names: tuple[str, ...],
    axes: list[list[Span]],
    stored_dtype: np.dtype[Any],
    *blocks: NDArray[Any],
    block_id: tuple[int, ...],
) -> NDArray[Any]:
    """Return a tile's estimate times its weights, or NaN if it is empty."""
    arrays: dict[str, Any] = dict(zip(names, blocks, strict=True))
    units = Units(**numbers, **{name: arrays.pop(name) for name in ("gain", "offset") if name in arrays})
    spans, joint = _tile_spans(axes, block_id), job.tiling.cube is not None
    images = Images(
        channel_axis=0 if len(block_id) > len(axes) else None,
        joint_axis=-3 if joint else None,
        units=units,
        stored_dtype=stored_dtype,
        **arrays,
    )
    if joint and job.psf is not None:
        job = replace(job, psf=job.psf.take(spans[0]))
    tiles = grid(images.shape[: -len(axes)], *([span._replace(start=0, stop=span.size)] for span in spans))
    estimate, empty = denoise_tiles(job, images, list(tiles), choose_device(job.device))
    for tile in empty:
        estimate[tile.key] = np.nan
    return estimate


def _blend(
    numbers: dict[str, float],
    names: tuple[str, ...],
    axes: list[list[Span]],
    block: NDArray[Any],
    *maps: NDArray[Any],
    block_id: tuple[int, ...],
) -> NDArray[Any]:
    """Add the neighbours' shares, which lie around a tile, to its own, and keep half of each overlap."""
    spans, absent = _tile_spans(axes, block_id), np.isnan(block)
    if not absent.any():
        total = _folded(block, spans)
    else:
        total = _folded(np.where(absent, 0, block), spans)
        covered = _folded(~absent * reduce(np.multiply.outer, map(_weights_around, spans)), spans)
        for image in np.ndindex(*total.shape[: -len(spans)]):
            own = {name: _usable(array[image], name) for name, array in zip(names, maps, strict=True)}
            units: dict[str, Any] = numbers | own
            if covered[image].any():
                total[image] = carried_on(total[image], covered[image], **units)
            else:
                warn(UNOBSERVED if all(len(axis) == 1 for axis in axes) else _OUT_OF_REACH)
                total[image] = units["offset"]
    core: tuple[Any, ...] = (..., *(span.core for span in spans))
    return total[core].copy()


def _folded(block: NDArray[Any], spans: list[Span]) -> NDArray[Any]:
    """Add what lies around a tile onto the pixels that it overlaps."""
    for axis, span in enumerate(spans, -len(spans)):
        before, after = span.fade_in, span.fade_out
        block = np.moveaxis(block, axis, 0)
        own = block[before : len(block) - after].copy()
        own[:before] += block[:before]
        own[len(own) - after :] += block[len(block) - after :]
        block = np.moveaxis(own, 0, axis)
    return block


def _weights_around(span: Span) -> Plane:
    """Return the weights of a tile, between those of its neighbours' shares."""
    own = span.weights()
    return np.concatenate([1 - own[: span.fade_in], own, 1 - own[span.size - span.fade_out :]])


def _usable(values: NDArray[Any], name: str) -> Plane:
    """Return a map of gain or offset with a value in every pixel, as `Images` gives it."""
    planes = np.array(values, np.float64).reshape(-1, *values.shape[-2:])
    for plane in planes:
        complete_map(plane, name, np.ones(plane.shape, bool))
    return planes.reshape(values.shape)
