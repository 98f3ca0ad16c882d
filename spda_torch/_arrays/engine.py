"""Running a solver over users' arrays: check every tile, solve them in batches, and blend."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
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
from .._numerics.chunks import within_memory
from .conversion import Plane
from .device import Device, choose_device, isolated, parse_device
from .doubts import report_doubts
from .images import Images
from .photons import Photons, to_photons
from .solvers import Solver
from .tiles import Tile, cover

_T = TypeVar("_T")

_FLUX_DEVIATIONS = 2  # of a whole tile's count: several times what the fades alone can shift


class Tiling(NamedTuple):
    side: int
    overlap: int  # even, so that Dask can add half of it to each side of a chunk

    @classmethod
    def of(cls, settings: Settings | AutoSettings) -> "Tiling":
        return cls(pipeline.tile_side(settings), pipeline.TILE_OVERLAP)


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
    estimate = denoise_tiles(job, images, list(cover(images.shape, *job.tiling)), device, tile_fits)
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
        for batch in _batches(job, images, tiles):
            rates, fits = _solve(
                job, [photons for _, photons in batch], device, options.part(len(batch) / len(tiles))
            )
            for place, (tile, photons) in enumerate(batch):
                weights, rate = tile.weights(), rates[place].astype(np.float64)
                flux = max(float((weights * photons.counts).sum()), 0)
                if tile.blended or photons.pedestal:
                    rate *= _flux_correction(flux, float((weights * photons.exposure * rate).sum()))
                arranged[tile.key] += _finite(weights * photons.to_units(rate), images.dtype)
                if tile_fits is not None and fits:
                    tile_fits.append(TileFit(tile, fits[place], flux))
    return estimate


def compute(
    solver: Callable[[Tensor, Tensor | None, Options], _T],
    batch: Sequence[Photons],
    device: torch.device,
    options: Options,
) -> _T:
    """Call `solver` on tiles of one shape, as float32 tensors on `device`."""

    def stack(planes: list[Plane]) -> Tensor:
        return torch.from_numpy(np.stack(planes, dtype=np.float32)).to(device)

    with isolated(device):
        counts = stack([photons.counts for photons in batch])
        even = all(photons.even for photons in batch)
        exposure = None if even else stack([photons.exposure for photons in batch])
        return within_memory(lambda: solver(counts, exposure, options), device)


@contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes each further share of the work done."""
    if not shown:
        yield lambda share: None
        return
    with tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}") as bar:

        def advance(share: float) -> None:
            bar.update(min(share, 0.9999 - bar.n))  # work is repeated when a GPU runs out of memory

        yield advance


def _batches(job: Job, images: Images, tiles: Iterable[Tile]) -> Iterator[list[tuple[Tile, Photons]]]:
    """Gather tiles that take the same path through the solver, so that company changes no result."""
    waiting: dict[object, list[tuple[Tile, Photons]]] = {}
    for tile in tiles:
        photons = to_photons(images.read(tile))
        kind = (tile.shape, photons.even, photons.scale > 0)
        waiting.setdefault(kind, []).append((tile, photons))
        if (len(waiting[kind]) + 1) * math.prod(tile.shape) > job.tiling.side**2:
            yield waiting.pop(kind)
    yield from waiting.values()


def _solve(
    job: Job, batch: list[Photons], device: torch.device, options: Options
) -> tuple[NDArray[Any], Sequence[Fit]]:
    if not batch[0].scale:
        options.advance(1)
        return np.zeros((len(batch), *batch[0].counts.shape)), []
    rates, fits = compute(job.solver, batch, device, options)
    return rates.numpy(force=True), fits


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
