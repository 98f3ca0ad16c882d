"""Dask arrays: a graph with one task for each tile, on the same tiles as an array in memory."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._detector.calibration import Calibration, examine
from .._detector.checks import UNOBSERVED
from .._detector.conversion import Plane, as_array, check_dtype, dask_array, is_dask, result_dtype
from .._detector.units import Units
from .._detector.warning import warn
from .device import choose_device, expects_gpu
from .engine import Job, denoise_tiles
from .gaps import completed
from .images import Images
from .layout import Layout
from .survey import Survey, choose_crops, settled
from .tiles import Span, Tile, cover, grid

_OUT_OF_REACH = (
    "a tile and all those around it have no observed pixel, so it is returned as zero photons: "
    "a hole so large is filled in only in an array that is in memory"
)


class _Chunking(NamedTuple):
    """How the arranged arrays are cut. A chunk is the core of a tile, in one image or several."""

    spans: list[list[Span]]  # of each axis that is tiled
    chunks: tuple[tuple[int, ...], ...]
    overlaps: dict[int, int]  # of each axis that has several tiles


class _Blocks(NamedTuple):
    """What a task needs to know of its blocks."""

    names: tuple[str, ...]  # the argument that each is a part of
    units: Units  # those that are not maps
    stored_dtype: np.dtype[Any]

    def images(self, blocks: Sequence[Any], found: Plane | None = None, joint: bool = False) -> Images:
        """Join `blocks`, in the units that `_surveyed` has `found` for them."""
        arrays = dict(zip(self.names, blocks, strict=True))
        units = replace(
            self.units, **{name: arrays.pop(name) for name in ("gain", "offset") if name in arrays}
        )
        if found is not None:
            units = settled(units, Calibration(found[..., :1], found[..., 1:2]))
        channel_axis = 0 if arrays["counts"].ndim > 2 + joint else None
        return Images(
            **arrays,
            channel_axis=channel_axis,
            joint_axis=-3 if joint else None,
            units=units,
            stored_dtype=self.stored_dtype,
        )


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
        job = replace(job, psf=job.psf.fitted_to(layout.shape, layout.joint))
    chunking = _chunking(job, layout, counts)
    blocks, arrays = _inputs(counts, layout, mask, exposure, units)
    found = _surveyed(blocks, arrays, layout, chunking)
    tiled = {name: _tiled(array, layout, chunking) for name, array in zip(blocks.names, arrays, strict=True)}
    map_blocks = partial(dask_array().map_blocks, meta=np.empty((0,) * counts.ndim, dtype))

    solve = partial(_solve, replace(job, progress=False), blocks, chunking.spans)
    weighted = map_blocks(solve, found, *tiled.values(), chunks=tiled["counts"].chunks)
    blend = partial(_blend, job, blocks._replace(names=("counts", *units.maps)), chunking.spans)
    maps = [tiled[name] for name in units.maps]
    blended = map_blocks(blend, found, _widened(weighted, chunking, 1), *maps, chunks=chunking.chunks)
    return layout.put_back(blended).rechunk(counts.chunks)


def survey_lazily(counts: Any, layout: Layout, mask: Any, exposure: Any, units: Units) -> Survey:
    """Survey `counts` now, reading no more of them than the sample."""
    blocks, arrays = _inputs(counts, layout, mask, exposure, units)
    return Survey(units, _findings(blocks, arrays, layout).compute(scheduler="synchronous").ravel().tolist())


def _inputs(counts: Any, layout: Layout, mask: Any, exposure: Any, units: Units) -> tuple[_Blocks, list[Any]]:
    given = {"counts": counts, "mask": mask, "exposure": exposure, **units.maps}
    given = {name: array for name, array in given.items() if array is not None}
    numbers = Units(**dict.fromkeys(units.unknown), **units.numbers)
    return _Blocks(tuple(given), numbers, counts.dtype), [
        _arranged(given[name], name, layout) for name in given
    ]


def _findings(blocks: _Blocks, arrays: list[Any], layout: Layout) -> Any:
    """Return each channel's finding [channels, 1, 1], from the crops that an array in memory would give."""
    da, crops = dask_array(), choose_crops([layout.shape], layout.place(layout.channel))[0]
    whole = [da.broadcast_to(array, layout.shape) for array in arrays]
    keys = [
        (None, *t.key) if layout.channel is None else (slice(None), *t.key[1:]) for _, ts in crops for t in ts
    ]
    parts = [array[key].rechunk((1, -1, -1)) for key in keys for array in whole]
    examine_block = partial(_examine, blocks, len(crops[0][1]))
    return da.map_blocks(examine_block, *parts, chunks=(1, 1, 1), meta=np.empty((0, 0, 0), object))


def _examine(blocks: _Blocks, frames: int, *parts: NDArray[Any]) -> NDArray[Any]:
    count = len(blocks.names)
    crops = [
        blocks.images([part[0] for part in parts[at : at + count]]) for at in range(0, len(parts), count)
    ]
    readings = [images.read(next(cover(images.shape, max(images.shape)))) for images in crops]
    finding = np.empty((1, 1, 1), object)
    finding[0, 0, 0] = examine(
        [readings[at : at + frames] for at in range(0, len(crops), frames)], blocks.units.unknown
    )
    return finding


def _surveyed(blocks: _Blocks, arrays: list[Any], layout: Layout, chunking: _Chunking) -> Any:
    """Return each channel's gain and offset, and whether they were warned of: [channels, 1, ..., 1, 3]."""
    findings = _findings(blocks, arrays, layout).rechunk(-1)
    table = findings.map_blocks(
        partial(_settle, blocks.units), chunks=(len(findings), 1, 3), meta=np.empty((0, 0, 0))
    )
    table = table[(slice(None), 0, *[None] * (len(layout.shape) - 2))]
    return table if layout.channel is None else table.rechunk({0: chunking.chunks[0]})


def _settle(asked: Units, findings: NDArray[Any]) -> Plane:
    found = Survey(asked, findings.ravel().tolist())
    columns = *(found.calibration(0, 3) or (1, 0)), found.announce()
    return np.concatenate([np.broadcast_to(column, findings.shape) for column in columns], -1, dtype=float)


def _chunking(job: Job, layout: Layout, counts: Any) -> _Chunking:
    axes = job.tiling.spans(layout.shape)
    # Small images go several to a task, which solves them in batches that fit its own device.
    leading = [1] * (counts.ndim - len(axes))
    if leading and (job.psf is None or len(job.psf.kernels) == 1):
        fitting = job.tiling.most_tiles([axis[-1].size for axis in axes], expects_gpu(job.device))
        leading[-1] = min(fitting, layout.move(counts).chunksize[len(leading) - 1])
    cores = [tuple(span.core.stop - span.core.start for span in axis) for axis in axes]
    chunks = dask_array().core.normalize_chunks((*leading, *cores), layout.shape)
    overlaps = {place: axis[0].fade_out for place, axis in enumerate(axes, len(leading)) if len(axis) > 1}
    return _Chunking(axes, chunks, overlaps)


def _arranged(array: Any, name: str, layout: Layout) -> Any:
    """Return the argument `name` as a Dask array with the arranged axes, not yet broadcast."""
    da = dask_array()
    if not is_dask(array):
        array = da.from_array(as_array(array, name), asarray=False)
    check_dtype(array.dtype, name)
    plain = array.dtype if name == "mask" else np.result_type(array.dtype, np.float32)
    array = array.map_blocks(_unmask, plain, meta=np.empty((0,) * array.ndim, plain))
    layout.arrange(array, name)  # which checks its shape
    return layout.move(array)


def _tiled(array: Any, layout: Layout, chunking: _Chunking) -> Any:
    """Cut an arranged array into blocks that are whole, overlapping tiles."""
    da = dask_array()
    # Rechunked before it is broadcast, or one map would be copied for a whole stack at once.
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


def _tiles(images: Images, spans: list[Span]) -> list[Tile]:
    """Return the tile that a block holds of each of its images."""
    return list(
        grid(images.shape[: -len(spans)], *([span._replace(start=0, stop=span.size)] for span in spans))
    )


def _solve(
    job: Job,
    blocks: _Blocks,
    axes: list[list[Span]],
    found: Plane,
    *parts: NDArray[Any],
    block_id: tuple[int, ...],
) -> NDArray[Any]:
    """Return a tile's estimate times its weights, or NaN if it is empty."""
    spans, joint = _tile_spans(axes, block_id), job.tiling.cube is not None
    images = blocks.images(parts, found, joint)
    if job.psf is not None:
        job = replace(
            job, psf=job.psf.take([Tile(block_id[: -len(axes)], spans[-2], spans[-1], *spans[:-2])])
        )
    device, warned = choose_device(job.device), found[..., 2].any()
    estimate, empty = denoise_tiles(job, images, _tiles(images, spans), device, warned=bool(warned))
    for tile in empty:
        estimate[tile.key] = np.nan
    return estimate


def _blend(
    job: Job,
    blocks: _Blocks,
    axes: list[list[Span]],
    found: Plane,
    block: NDArray[Any],
    *maps: NDArray[Any],
    block_id: tuple[int, ...],
) -> NDArray[Any]:
    """Add the neighbours' shares, which lie around a tile, to its own, and keep half of each overlap."""
    spans, absent = _tile_spans(axes, block_id), np.isnan(block)
    total = _folded(np.where(absent, 0, block), spans)
    if absent.any():
        covered = _folded(~absent * reduce(np.multiply.outer, map(_weights_around, spans)), spans)
        images = blocks.images(
            [np.broadcast_to(np.nan, total.shape), *maps], found, job.tiling.cube is not None
        )
        for tile in _tiles(images, spans):
            if not covered[tile.key].any():
                warn(UNOBSERVED if all(len(axis) == 1 for axis in axes) else _OUT_OF_REACH)
            total[tile.key] = completed(total[tile.key], covered[tile.key], images, tile)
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
