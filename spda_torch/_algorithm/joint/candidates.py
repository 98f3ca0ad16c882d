"""Ways to improve an estimate of a cube. Each takes and returns rates [planes, height, width].

A new kind is a class here, or any `Planewise`, and an entry in one of the rounds of `plans.py`.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.cubes import blur_cube, smooth_ratio
from ..._numerics.resampling import blur, blur_rows
from ..._numerics.wiener import Span
from ..options import Options
from ..outcome import Run
from ..selection.candidates import Candidate, Sample
from ..selection.weights import memberships
from ..settings import AutoSettings, Settings, WienerStep
from ..wiener_step import FLOOR, filter_step, noisy_rate
from .alone import each_alone
from .cube import Cube
from .regions import leading_profiles

_LEAST_RATE = 0.01  # of a plane's mean, added wherever a rate is divided by
_BAND_PRIOR = 3.0  # photons, by which a band of brightness leans to no change
_BLOCK_STEP = 5 / 8  # of a block's length, so that neighbouring blocks can be cross-faded


class _OfCube(Candidate):
    """A candidate that draws on the planes together. It sees no transients, which it would spread."""

    @abstractmethod
    def improve(self, cube: Cube, rate: Tensor) -> Tensor:
        """Return a rate [planes, height, width], given that so far."""

    def __call__(self, sample: Sample, earlier: Tensor, options: Options) -> Run:
        assert isinstance(sample, Cube)
        if sample.transients is None:
            return Run(self.improve(sample, earlier[:, 0].clamp_min(0))[:, None])
        rest, brief = sample.transients
        return Run(self.improve(rest, (earlier - brief).clamp_min(0)[:, 0])[:, None] + brief)


@dataclass(frozen=True)
class CubeBlur(_OfCube):
    """The counts blurred `across` the planes and `along` the axis, whatever the estimate so far."""

    across: float
    along: float

    @property
    def label(self) -> str:
        return f"blur {self.across:g}, {self.along:g} along the axis"

    def improve(self, cube: Cube, rate: Tensor) -> Tensor:
        return smooth_ratio(cube.counts, cube.weights.expand_as(rate), self.across, self.along)


@dataclass(frozen=True)
class Alone(Candidate):
    """Each plane denoised as an image, whatever the estimate so far."""

    settings: Settings | AutoSettings

    @property
    def label(self) -> str:
        return "each plane alone"

    def __call__(self, sample: Sample, earlier: Tensor, options: Options) -> Run:
        photons, _ = each_alone(sample.stack[:, 0], sample.exposure, self.settings, None, Options())
        return Run((photons / sample.levels)[:, None])


@dataclass(frozen=True)
class Soften(_OfCube):
    """The estimate itself blurred, for where its detail is only noise."""

    across: float
    along: float

    @property
    def label(self) -> str:
        return f"softened {self.across:g}, {self.along:g} along the axis"

    def improve(self, cube: Cube, rate: Tensor) -> Tensor:
        return blur_cube(rate, self.across, self.along)


@dataclass(frozen=True)
class Ratio(_OfCube):
    """The estimate, times the blurred ratio of the counts to it."""

    across: float
    along: float

    @property
    def label(self) -> str:
        return f"ratio {self.across:g}, {self.along:g} along the axis"

    def improve(self, cube: Cube, rate: Tensor) -> Tensor:
        return rate * smooth_ratio(cube.counts, cube.expected(rate), self.across, self.along)


@dataclass(frozen=True)
class Spectra(_OfCube):
    """As `Ratio`, but smoothed along the axis by keeping its `rank` leading profiles."""

    across: float
    rank: int

    @property
    def label(self) -> str:
        return f"ratio {self.across:g}, rank {self.rank}"

    def improve(self, cube: Cube, rate: Tensor) -> Tensor:
        counted, expected = blur(cube.counts, self.across), blur(cube.expected(rate), self.across)
        noise = (cube.levels * (expected.sum(0) / cube.levels.sum() + _LEAST_RATE)).sqrt()
        residual = (counted - expected) / noise
        profiles = leading_profiles(residual, self.rank)
        residual = noise * torch.tensordot(profiles.T, torch.tensordot(profiles, residual, 1), 1)
        return rate * (1 + residual / (expected + _LEAST_RATE * cube.levels)).clamp_min(0.05)


@dataclass(frozen=True)
class ByBrightness(_OfCube):
    """As `Ratio`, but pooled over all the pixels of like brightness, such as the dark sky around a source."""

    along: float

    @property
    def label(self) -> str:
        return "profiles by brightness"

    def improve(self, cube: Cube, rate: Tensor) -> Tensor:
        bands = memberships(cube.brightness(rate)[None])[0].flatten(1)
        counted, expected = (
            blur_rows(photons.flatten(1) @ bands.T, self.along).clamp_min(0) + _BAND_PRIOR
            for photons in (cube.counts, cube.expected(rate))
        )
        return rate * (counted / expected @ bands).view_as(rate)


@dataclass(frozen=True)
class Regions(_OfCube):
    """Each pixel keeps its brightness, and takes the profile of its region, of which there are `number`."""

    number: int

    @property
    def label(self) -> str:
        return f"{self.number} regions"

    def improve(self, cube: Cube, rate: Tensor) -> Tensor:
        shares, profiles = cube.divisions[self.number]
        shape = torch.tensordot(profiles.T, shares, 1)
        return shape * (cube.brightness(rate) / cube.brightness(shape))


@dataclass(frozen=True)
class Through(_OfCube):
    """A Wiener step on patches that run through `length` planes, or all, in their `rank` leading profiles."""

    step: WienerStep
    rank: int
    length: int | None = None

    @property
    def label(self) -> str:
        return f"filter {self.step.patch_size}, through {self.length or 'all'} planes"

    def improve(self, cube: Cube, rate: Tensor) -> Tensor:
        planes, root = len(rate), cube.levels.sqrt()
        if self.length and planes <= self.rank:
            return rate  # the step through all the planes does the same
        length = min(self.length or planes, planes)
        noisy, variance = _noisy(cube, rate)
        noisy, variance, pilot = noisy * root, variance * cube.levels, rate * root
        places = torch.arange(length, device=rate.device, dtype=rate.dtype).view(-1, 1, 1)
        fade = torch.sin(math.pi / length * (places + 0.5))
        change, weights = torch.zeros_like(rate), torch.zeros_like(root)
        steps = math.ceil((planes - length) / (_BLOCK_STEP * length))
        for first in ((planes - length) * step // max(1, steps) for step in range(steps + 1)):
            block = slice(first, first + length)
            profiles = leading_profiles(pilot[block], self.rank)
            before, rank = torch.tensordot(profiles, pilot[block], 1), len(profiles)
            after = filter_step(
                torch.tensordot(profiles, noisy[block], 1),
                torch.tensordot(profiles.square(), variance[block], 1),
                before,
                self.step,
                Span(depth=rank, frequencies=rank),
            )
            change[block] += fade * torch.tensordot(profiles.T, after - before, 1)
            weights[block] += fade
        return torch.maximum(rate + change / (weights * root), FLOOR * rate)


@dataclass(frozen=True)
class Across(_OfCube):
    """A Wiener step on patches a few planes deep, whose likes are sought in nearby planes too."""

    step: WienerStep
    depth: int = 4
    reach: int = 3

    @property
    def label(self) -> str:
        return f"filter {self.step.patch_size}, across planes"

    def improve(self, cube: Cube, rate: Tensor) -> Tensor:
        span = Span(min(self.depth, len(rate)), self.reach, frequencies=2)
        return torch.maximum(filter_step(*_noisy(cube, rate), rate, self.step, span), FLOOR * rate)


def _noisy(cube: Cube, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Return the relative rate that each voxel's own count suggests, and its variance."""
    noisy, variance = noisy_rate(cube.counts, cube.exposure, rate * cube.levels)
    return noisy / cube.levels, variance / cube.levels.square() + _LEAST_RATE / cube.levels
