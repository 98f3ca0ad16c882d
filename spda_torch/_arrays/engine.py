"""Running a solver over users' arrays: check every tile, solve them in batches, and blend."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

from .._algorithm import pipeline
from .._algorithm.results import Fit
from .._algorithm.settings import AutoSettings, Settings
from .._algorithm.spda.scale import Options
from .conversion import Plane
from .device import Device, choose_device, isolated, parse_device
from .doubts import report_doubts
from .footprint import image_bytes
from .images import Images
from .memory import in_batches, within_memory
from .photons import Photons, to_photons
from .solvers import Learning, Solver
from .tiles import Tile, cover

_T = TypeVar("_T")

_GPU_PIXELS = 2**23  # read at once for a GPU; they wait on the host, in a few planes of float64
_PLAIN_BYTES = 32  # for each pixel that only waits its turn on the device
_FLUX_DEVIATIONS = 2  # of a whole tile's count: several times what the fades alone can shift

LISTENER: ContextVar[Callable[[float], None]] = ContextVar("listener", default=lambda share: None)
"""Told each further share of this thread's work, when no bar is drawn. It may raise to cancel the work."""


class Tiling(NamedTuple):
    """How images are cut, and what decides the memory that a tile takes."""

    side: int
    overlap: int  # even, so that Dask can add half of it to each side of a chunk
    settings: Settings | AutoSettings | None = None  # None for a solver that takes its images one by one
    given_atoms: int = 0

    @classmethod
    def of(cls, learning: Learning) -> "Tiling":
        atoms = 0 if learning.atoms is None else len(learning.atoms)
        return cls(pipeline.tile_side(learning.settings), pipeline.TILE_OVERLAP, learning.settings, atoms)

    def tile_bytes(self, shape: tuple[int, int]) -> int:
        if self.settings is None:
            return _PLAIN_BYTES * math.prod(shape)
        return image_bytes(self.settings, self.given_atoms, shape)

    def most_tiles(self, shape: tuple[int, int], on_gpu: bool) -> int:
        """Return how many tiles of `shape` to read at once. The device's memory may split them further."""
        return max(1, (_GPU_PIXELS if on_gpu else self.side**2) // math.prod(shape))


@dataclass(frozen=True, eq=False)
class Job:
    """All of a call but its arrays. It can be pickled, and sent to a worker."""

    solver: Solver
    tiling: Tiling
    device: Device = None
    seed: int = 0
    progress: bool = False
    history: bool = False

    def __post_init__(self) -> None:
        parse_device(self.device)
        object.__setattr__(self, "seed", check_seed(self.seed))


class TileFit(NamedTuple):
    """What was learnt from one tile."""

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
    job: Job, images: Images, counts: object = None, tile_fits: list[TileFit] | None = None
) -> Any:
    """Denoise `images` into the kind of array that `counts` is, adding to `tile_fits` if they are wanted."""
    device = choose_device(job.device, counts)
    estimate = denoise_tiles(
        job, images, list(cover(images.shape, job.tiling.side, job.tiling.overlap)), device, tile_fits
    )
    return torch.from_numpy(estimate).to(counts.device) if isinstance(counts, Tensor) else estimate


def denoise_tiles(
    job: Job,
    images: Images,
    tiles: Sequence[Tile],
    device: torch.device,
    tile_fits: list[TileFit] | None = None,
) -> NDArray[Any]:
    """Return the weighted sum of the estimates of `tiles`, laid out as the counts were given."""
    # A pass of its own, so that a bad value in the last tile does not cost the work on all the others.
    report_doubts(images.read(tile) for tile in tiles)
    estimate = np.zeros(images.layout.given, images.dtype)
    arranged = images.layout.move(estimate)
    with progress_bar(job.progress) as advance:
        options = Options(seed=job.seed, history=job.history, advance=advance)
        for tile, photons, rate, fit in _solve_tiles(job, images, tiles, device, options):
            weights = tile.weights()
            flux = max(float((weights * photons.counts).sum()), 0)
            if tile.blended or photons.pedestal:
                rate *= _flux_correction(flux, float((weights * photons.exposure * rate).sum()))
            arranged[tile.key] += _finite(weights * photons.to_units(rate), images.dtype)
            if tile_fits is not None and fit is not None:
                tile_fits.append(TileFit(tile, fit, flux))
    return estimate


def learn_from(
    solver: Callable[[Tensor, Tensor | None, Options], _T],
    crops: Sequence[Photons],
    device: torch.device,
    options: Options,
) -> _T:
    """Call `solver` on all of `crops` as one batch."""
    return within_memory(lambda: _call(solver, crops, device, options), device)


@contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes each further share of the work done."""
    if not shown:
        yield LISTENER.get()
        return
    with tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}") as bar:

        def advance(share: float) -> None:
            bar.update(min(share, 0.9999 - bar.n))  # work is repeated when a GPU runs out of memory

        yield advance


def _solve_tiles(
    job: Job, images: Images, tiles: Sequence[Tile], device: torch.device, options: Options
) -> Iterator[tuple[Tile, Photons, Plane, Fit | None]]:
    """Yield each tile with its photons, their estimate, and what was learnt if anything was."""

    def solve(alike: list[Photons], part: slice) -> tuple[NDArray[Any], Sequence[Fit]]:
        batch = alike[part]
        share = options.part(len(batch) / len(tiles))
        if not batch[0].scale:
            share.advance(1)
            return np.zeros((len(batch), *batch[0].counts.shape)), []
        rates, fits = _call(job.solver, batch, device, share)
        return rates.numpy(force=True), fits

    for group in _alike_tiles(job.tiling, images, tiles, device.type == "cuda"):
        solve_part, each = partial(solve, [p for _, p in group]), job.tiling.tile_bytes(group[0][0].shape)
        for part, (rates, fits) in in_batches(solve_part, len(group), each, device):
            for (tile, photons), rate, fit in zip_longest(group[part], rates, fits):
                yield tile, photons, rate.astype(np.float64), fit


def _alike_tiles(
    tiling: Tiling, images: Images, tiles: Iterable[Tile], on_gpu: bool
) -> Iterator[list[tuple[Tile, Photons]]]:
    """Gather tiles that take the same path through the solver, so that none changes another's result."""
    waiting: dict[object, list[tuple[Tile, Photons]]] = {}
    for tile in tiles:
        photons = to_photons(images.read(tile))
        kind = (tile.shape, photons.even, photons.scale > 0)
        waiting.setdefault(kind, []).append((tile, photons))
        if len(waiting[kind]) == tiling.most_tiles(tile.shape, on_gpu):
            yield waiting.pop(kind)
    yield from waiting.values()


def _call(
    solver: Callable[[Tensor, Tensor | None, Options], _T],
    batch: Sequence[Photons],
    device: torch.device,
    options: Options,
) -> _T:
    """Call `solver` on tiles of one shape, as float32 tensors on `device`."""

    def stack(planes: list[Plane]) -> Tensor:
        return torch.from_numpy(np.stack(planes, dtype=np.float32)).to(device)

    with isolated(device):
        even = all(photons.even for photons in batch)
        exposure = None if even else stack([photons.exposure for photons in batch])
        return solver(stack([photons.counts for photons in batch]), exposure, options)


def _flux_correction(counted: float, predicted: float) -> float:
    """Return the factor that undoes the small shift in a tile's flux from cross-fading or negative values.

    A shift beyond the photon noise has another cause, such as a bright source that the fade cuts through.
    That is local, and the neighbouring tile makes up for it: one factor would spread it over the tile.
    """
    within_noise = abs(counted - predicted) <= _FLUX_DEVIATIONS * math.sqrt(counted + 1)
    return counted / predicted if within_noise and predicted > 0 else 1.0


def _finite(values: Plane, dtype: type[np.floating[Any]]) -> Plane:
    if not np.abs(values).max() <= np.finfo(dtype).max:
        raise ValueError(
            f"the estimate is not finite in {dtype.__name__}: check the size of gain, offset and exposure"
        )
    return values
