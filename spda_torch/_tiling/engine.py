"""Running a solver over users' arrays: check every tile, solve them in batches, and blend."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._algorithm.options import Options
from .._algorithm.results import Fit
from .._detector.checks import UNOBSERVED, check_tiles
from .._detector.conversion import Plane
from .._detector.photons import Photons
from .._detector.warning import warn
from .blending import Blend
from .device import Device, choose_device, isolated, like, parse_device
from .images import Images, read_photons
from .layout import Layout
from .memory import in_batches, within_memory
from .progress import progress_bar
from .psf import Psf
from .solvers import Solver
from .tiles import Tile
from .tiling import Tiling

_T = TypeVar("_T")
_Read = tuple[Tile, list[Photons]]  # a tile, and its planes

_FLUX_DEVIATIONS = 2  # of a whole tile's count: several times what the fades alone can shift

KEEP_RUNS: ContextVar[bool] = ContextVar("keep_runs", default=True)
"""Whether this thread's fits keep their dictionaries, which for thousands of planes outweigh the image."""


@dataclass(frozen=True, eq=False)
class Job:
    """All of a call but its arrays. It can be pickled, and sent to a worker."""

    solver: Solver
    tiling: Tiling
    device: Device = None
    seed: int = 0
    progress: bool = False
    history: bool = False
    psf: Psf | None = None

    def __post_init__(self) -> None:
        parse_device(self.device)
        object.__setattr__(self, "seed", check_seed(self.seed))

    def fitted_to(self, layout: Layout) -> "Job":
        return replace(self, psf=self.psf and self.psf.fitted_to(layout.shape, layout.joint))


class _Solved(NamedTuple):
    """One plane of a tile, with the solver's estimate of it."""

    photons: Photons
    rate: NDArray[np.float32]
    fit: Fit | None


class TileFit(NamedTuple):
    """What was learnt from one plane of one tile."""

    tile: Tile
    fit: Fit
    photons: float  # its share, after blending


def check_seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be an integer, not {seed!r}")
    if int(seed) < 0:
        raise ValueError(f"seed must not be negative, but is {seed}")
    return int(seed)


def denoise_images(
    job: Job,
    images: Images,
    counts: object = None,
    tile_fits: list[TileFit] | None = None,
    warned: bool = False,
) -> Any:
    """Denoise `images` into the kind of array that `counts` is, adding to `tile_fits` if they are wanted.

    Their units are taken as they are. `warned` says that a warning about those has been given.
    """
    device, job = choose_device(job.device, counts), job.fitted_to(images.layout)
    blend = Blend(images, job.tiling.spans(images.shape))
    for tile, estimate, fits in denoise_tiles(job, images, blend.tiles, device, warned):
        blend.add(tile, estimate)
        if tile_fits is not None:
            tile_fits += fits
    if blend.fill_gaps():
        warn(UNOBSERVED)
    return like(counts, blend.total)


def denoise_tiles(
    job: Job, images: Images, tiles: Sequence[Tile], device: torch.device, warned: bool
) -> Iterator[tuple[Tile, Plane, list[TileFit]]]:
    """Yield each of `tiles` that is not empty, with its estimate in the images' units, and its fits."""
    # A pass of its own, so that a bad value in the last tile does not cost the work on all the others.
    for message in check_tiles((images.read(layer) for tile in tiles for layer in tile.layers()), not warned):
        warn(message)
    with progress_bar(job.progress) as advance:
        options = Options(seed=job.seed, history=job.history, advance=advance)
        for tile, planes in _solve_tiles(job, images, tiles, device, options):
            estimate, fits = _finished(tile, planes, job.psf and job.psf.take([tile]))
            if not np.abs(estimate).max() <= np.finfo(images.dtype).max:
                raise ValueError(
                    f"the estimate is not finite in {np.dtype(images.dtype)}: "
                    "check the size of gain, offset and exposure"
                )
            yield tile, estimate, fits


def _finished(tile: Tile, planes: list[_Solved], psf: Psf | None) -> tuple[Plane, list[TileFit]]:
    """Return the estimate of `tile`, with its flux restored and in the input's units, and its fits."""
    layers, plane_weights, tile_fits = tile.layers(), tile.layer_weights(), []
    weights = layers[0].weights()
    rates = np.stack([plane.rate for plane in planes], dtype=np.float64)
    fluxes = [max(float((weights * plane.photons.counts).sum()), 0) for plane in planes]
    if any(uneven := [layers[0].blended or plane.photons.pedestal for plane in planes]):
        seen = zip(planes, rates if psf is None else psf.blur(rates), strict=True)
        predicted = [float((weights * plane.photons.exposure * rate).sum()) for plane, rate in seen]
        if psf is not None and psf.volume:  # its slices share their light
            rates *= _flux_correction(sum(fluxes), sum(predicted))
        else:
            for plane in np.flatnonzero(uneven).tolist():
                rates[plane] *= _flux_correction(fluxes[plane], predicted[plane])
    for plane, ((photons, _, fit), flux) in enumerate(zip(planes, fluxes, strict=True)):
        rates[plane] = photons.to_units(rates[plane])
        if fit is not None and photons.exposure.any():
            fit = fit if KEEP_RUNS.get() else replace(fit, runs={})
            tile_fits.append(TileFit(layers[plane], fit, float(plane_weights[plane] * flux)))
    return rates.reshape(tile.shape), tile_fits


def learn_from(
    solver: Callable[[Tensor, Tensor | None, Options], _T],
    crops: Sequence[Photons],
    device: torch.device,
    options: Options,
    psf: Psf | None = None,
) -> _T:
    """Call `solver` on all of `crops` as one batch."""
    return within_memory(lambda: _call(solver, crops, device, options, psf), device)


def _solve_tiles(
    job: Job, images: Images, tiles: Sequence[Tile], device: torch.device, options: Options
) -> Iterator[tuple[Tile, list[_Solved]]]:
    """Yield each tile that is not empty, with its solved planes."""

    def solve(alike: list[_Read], part: slice) -> list[_Solved]:
        batch = [photons for _, planes in alike[part] for photons in planes]
        share = options.part(len(alike[part]) / len(tiles))
        psf = job.psf and job.psf.take([tile for tile, _ in alike[part]])
        rates, fits = _call(job.solver, batch, device, share, psf)
        return [_Solved(*plane) for plane in zip_longest(batch, rates.numpy(force=True), fits)]

    for group in _alike_tiles(job.tiling, images, tiles, device.type == "cuda"):
        first, planes = group[0]
        if _is_empty(first, planes):
            options.advance(len(group) / len(tiles))
            continue
        each = job.tiling.tile_bytes(first.shape)
        for part, solved in in_batches(partial(solve, group), len(group), each, device):
            for place, (tile, _) in enumerate(group[part]):
                yield tile, solved[place * len(planes) : (place + 1) * len(planes)]


def _alike_tiles(
    tiling: Tiling, images: Images, tiles: Iterable[Tile], on_gpu: bool
) -> Iterator[list[_Read]]:
    """Gather tiles that take the same path through the solver, so that none changes another's result."""
    waiting: dict[object, list[_Read]] = {}
    for tile in tiles:
        planes = read_photons(images, tile)
        kind = (tile.shape, planes[0].even, _is_empty(tile, planes))
        waiting.setdefault(kind, []).append((tile, planes))
        if len(waiting[kind]) == tiling.most_tiles(tile.shape, on_gpu):
            yield waiting.pop(kind)
    yield from waiting.values()


def _is_empty(tile: Tile, planes: list[Photons]) -> bool:
    """Say whether `tile` has no observed pixel in its core.

    A few at its very edge would be a poor guide to all the rest, and a neighbour has them in its own core.
    """
    inner = planes if tile.planes is None else planes[tile.planes.core]
    return not any(plane.exposure[tile.rows.core, tile.columns.core].any() for plane in inner)


def _call(
    solver: Callable[[Tensor, Tensor | None, Options], _T],
    batch: Sequence[Photons],
    device: torch.device,
    options: Options,
    psf: Psf | None,
) -> _T:
    """Call `solver` on planes of one shape, as float32 tensors on `device`."""

    def stack(planes: Sequence[NDArray[Any]]) -> Tensor:
        return torch.from_numpy(np.stack(planes, dtype=np.float32)).to(device)

    with isolated(device):
        even = all(photons.even for photons in batch)
        exposure = None if even else stack([photons.exposure for photons in batch])
        if psf is not None:
            kernels = stack(list(psf.kernels[0]))
            options = replace(options, volume_psf=kernels) if psf.volume else replace(options, psf=kernels)
        return solver(stack([photons.counts for photons in batch]), exposure, options)


def _flux_correction(counted: float, predicted: float) -> float:
    """Return the factor that undoes the small shift in a tile's flux from cross-fading or negative values.

    A shift beyond the photon noise has another cause, such as a bright source that the fade cuts through.
    That is local, and the neighbouring tile makes up for it: one factor would spread it over the tile.
    """
    within_noise = abs(counted - predicted) <= _FLUX_DEVIATIONS * math.sqrt(counted + 1)
    return counted / predicted if within_noise and predicted > 0 else 1.0
