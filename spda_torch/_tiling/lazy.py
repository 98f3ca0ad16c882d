"""Dask arrays: a graph with one task for each tile, on the same tiles as an array in memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._detector.calibration import Calibration, examine
from .._detector.checks import UNOBSERVED
from .._detector.conversion import Plane, as_array, check_dtype, dask_array, is_dask, result_dtype
from .._detector.units import Units
from .._detector.warning import warn
from .blending import Blend
from .device import choose_device, expects_gpu
from .engine import Job, denoise_tiles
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


class _Inputs(NamedTuple):
    """The arguments that may be arrays: in Dask, with the arranged axes, or one block of each in a task."""

    counts: Any
    mask: Any
    exposure: Any
    gain: Any
    offset: Any

    @classmethod
    def of(cls, counts: Any, layout: Layout, mask: Any, exposure: Any, units: Units) -> "_Inputs":
        given = {"counts": counts, "mask": mask, "exposure": exposure, **units.maps}
        arrays = {name: _arranged(array, name, layout) for name, array in given.items() if array is not None}
        return cls(counts, None, None, units.gain, units.offset)._replace(**arrays)

    def images(self, stored_dtype: np.dtype[Any], joint: bool = False) -> Images:
        channel_axis, units = 0 if self.counts.ndim > 2 + joint else None, Units(self.gain, self.offset)
        return Images(
            self.counts, channel_axis, self.mask, self.exposure, units, stored_dtype, -3 if joint else None
        )


@dataclass(frozen=True, eq=False)
class _Tasks:
    """The two tasks that each block gets. `found` is its part of what `_surveyed` returns."""

    job: Job
    axes: list[list[Span]]
    stored_dtype: np.dtype[Any]

    def solve(self, found: Plane, *blocks: Any, block_id: tuple[int, ...]) -> NDArray[Any]:
        """Return the estimate of a tile, or NaN if it is empty."""
        images, spans = self._images(found, _Inputs(*blocks)), self._spans(block_id)
        psf = self.job.psf and self.job.psf.take([Tile.of(block_id[: -len(spans)], spans)])
        job, device = replace(self.job, psf=psf, progress=False), choose_device(self.job.device)
        block, warned = np.full(images.shape, np.nan, images.dtype), bool(found[..., 2].any())
        for tile, estimate, _ in denoise_tiles(job, images, _tiles(images, spans), device, warned):
            block[tile.key] = estimate
        return block

    def blend(self, found: Plane, block: NDArray[Any], *units: Any, block_id: tuple[int, ...]) -> Any:
        """Blend a tile with its neighbours' overlaps, which lie around it in `block`, and return its core."""
        spans = self._spans(block_id)
        unread = np.broadcast_to(np.nan, (*block.shape[: -len(spans)], *(span.size for span in spans)))
        images = self._images(found, _Inputs(unread, None, None, *units))
        axes = [_with_neighbours(span) for span in spans]
        blend = Blend(images, axes)
        for part, place in zip(blend.tiles, grid(block.shape, *map(_side_by_side, axes)), strict=True):
            if not np.isnan(block[place.key]).any():
                blend.add(part, block[place.key])
        if np.isnan(block).any():
            for tile in _tiles(images, spans):
                if not blend.reaches(tile):
                    warn(_OUT_OF_REACH if any(len(axis) > 1 for axis in axes) else UNOBSERVED)
                blend.total[tile.key] = blend.completed(tile)
        core: tuple[Any, ...] = (..., *(span.core for span in spans))
        return blend.total[core].copy()

    def _images(self, found: Plane, blocks: _Inputs) -> Images:
        images = blocks.images(self.stored_dtype, joint=len(self.axes) == 3)
        return images.in_units(settled(images.units, Calibration(found[..., :1], found[..., 1:2])))

    def _spans(self, block_id: tuple[int, ...]) -> list[Span]:
        return [axis[place] for axis, place in zip(self.axes, block_id[-len(self.axes) :], strict=True)]


def denoise_lazily(job: Job, counts: Any, layout: Layout, mask: Any, exposure: Any, units: Units) -> Any:
    """Build the graph that denoises `counts`, chunked as they are. No value is read."""
    if any(math.isnan(length) for length in counts.shape):
        raise ValueError("counts has chunks of unknown size: call its compute_chunk_sizes() first")
    job, inputs = job.fitted_to(layout), _Inputs.of(counts, layout, mask, exposure, units)
    chunking = _chunking(job, layout, counts)
    found = _surveyed(_findings(inputs, layout, counts.dtype), units, layout, chunking)
    tiled = _Inputs(*(_tiled(value, layout, chunking) if is_dask(value) else value for value in inputs))
    tasks = _Tasks(job, chunking.spans, counts.dtype)
    meta = np.empty((0,) * counts.ndim, result_dtype(counts.dtype))
    map_blocks = partial(dask_array().map_blocks, meta=meta)

    solved = _widened(map_blocks(tasks.solve, found, *tiled, chunks=tiled.counts.chunks), chunking, 1)
    blended = map_blocks(tasks.blend, found, solved, tiled.gain, tiled.offset, chunks=chunking.chunks)
    return layout.put_back(blended).rechunk(counts.chunks)


def survey_lazily(counts: Any, layout: Layout, mask: Any, exposure: Any, units: Units) -> Survey:
    """Survey `counts` now, reading no more of them than the sample."""
    findings = _findings(_Inputs.of(counts, layout, mask, exposure, units), layout, counts.dtype)
    return Survey(units, findings.compute(scheduler="synchronous").ravel().tolist())


def _findings(inputs: _Inputs, layout: Layout, stored_dtype: np.dtype[Any]) -> Any:
    """Return each channel's finding [channels, 1, 1], from the crops that an array in memory would give."""
    da, crops = dask_array(), choose_crops([layout.shape], layout.place(layout.channel))[0]
    whole = [da.broadcast_to(value, layout.shape) if is_dask(value) else value for value in inputs]
    keys = [
        (None, *t.key) if layout.channel is None else (slice(None), *t.key[1:]) for _, ts in crops for t in ts
    ]
    parts = [value[key].rechunk((1, -1, -1)) if is_dask(value) else value for key in keys for value in whole]
    examine_block = partial(_examine, stored_dtype, len(crops[0][1]))
    return da.map_blocks(examine_block, *parts, chunks=(1, 1, 1), meta=np.empty((0, 0, 0), object))


def _examine(stored_dtype: np.dtype[Any], frames: int, *parts: Any) -> NDArray[Any]:
    crops = [_Inputs(*blocks).images(stored_dtype) for blocks in _batched(parts, len(_Inputs._fields))]
    readings = [images.read(next(cover(images.shape, max(images.shape)))) for images in crops]
    finding = np.empty((1, 1, 1), object)
    finding[0, 0, 0] = examine(_batched(readings, frames), crops[0].units.unknown)
    return finding


def _batched(items: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [items[at : at + size] for at in range(0, len(items), size)]


def _surveyed(findings: Any, units: Units, layout: Layout, chunking: _Chunking) -> Any:
    """Return each channel's gain and offset, and whether they were warned of: [channels, 1, ..., 1, 3]."""
    settle = partial(_settle, Units(**dict.fromkeys(units.unknown), **units.numbers))  # less any maps
    table = findings.rechunk(-1).map_blocks(settle, chunks=(len(findings), 1, 3), meta=np.empty((0, 0, 0)))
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


def _tiles(images: Images, spans: list[Span]) -> list[Tile]:
    """Return the tile that a block holds of each of its images."""
    return list(grid(images.shape, *([span._replace(start=0, stop=span.size)] for span in spans)))


def _with_neighbours(span: Span) -> list[Span]:
    """Return `span`, counted from its own start, between the parts of its neighbours that overlap it."""
    before = Span(0, span.fade_in, fade_out=span.fade_in, margin=span.margin)
    after = Span(span.size - span.fade_out, span.size, fade_in=span.fade_out, margin=span.margin)
    return [part for part in (before, span._replace(start=0, stop=span.size), after) if part.size]


def _side_by_side(spans: list[Span]) -> list[Span]:
    return [Span(*ends) for ends in pairwise(accumulate((span.size for span in spans), initial=0))]
