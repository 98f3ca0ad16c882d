"""A cube of photons, with each plane's brightness taken as part of its exposure."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._numerics.resampling import blur, blur_rows, mean_rate
from ..selection.candidates import Sample
from .regions import Division, divide

REGION_NUMBERS = (2, 3, 5)
"""Into how many regions a cube is divided. Held-out photons choose among these."""

_LEAST_LEVEL = 1e-4  # of the mean level, for a plane with no photons


@dataclass(frozen=True, eq=False)
class Cube(Sample):
    """Rates in a cube are relative to each plane's mean, so that bleaching or a spectrum is no change."""

    @classmethod
    def of(cls, counts: Tensor, exposure: Tensor | None) -> "Cube":
        levels = mean_rate(counts, exposure)
        return cls(counts[:, None], exposure, levels.clamp_min(_LEAST_LEVEL * levels.mean() + 1e-12))

    @property
    def counts(self) -> Tensor:
        """The photons [planes, height, width]."""
        return self.stack[:, 0]

    @property
    def weights(self) -> Tensor:
        """The counts that a relative rate of 1 would give: [planes, height, width], or [planes, 1, 1]."""
        return self.levels if self.exposure is None else self.levels * self.exposure

    @cached_property
    def divisions(self) -> dict[int, Division]:
        """The cube's regions, for each of `REGION_NUMBERS`."""
        return divide(self.counts, self.weights.expand_as(self.counts), REGION_NUMBERS)

    def expected(self, rate: Tensor) -> Tensor:
        return self.weights * rate

    def brightness(self, rate: Tensor) -> Tensor:
        """Return the mean [height, width] of `rate` over the planes, each weighted by its level."""
        return (rate * self.levels).sum(0) / self.levels.sum()


def blur_cube(values: Tensor, across: float, along: float) -> Tensor:
    """Convolve `values` [planes, height, width] with Gaussians `across` the planes and `along` the axis."""
    if along:
        values = blur_rows(values.flatten(1), along).reshape(values.shape)
    return values if values[0].numel() == 1 else blur(values, across)


def smooth_ratio(
    counts: Tensor, expected: Tensor, across: float, along: float, prior: float = 1e-3
) -> Tensor:
    """Return the blurred ratio of `counts` to `expected`, which leans to 1 by `prior` photons a voxel."""
    lean = prior * expected.mean() + 1e-20
    ratio = (blur_cube(counts, across, along) + lean) / (blur_cube(expected, across, along) + lean)
    return torch.clamp_min(ratio, 0)


def voxels_within(like: Tensor, across: float, along: float) -> Tensor:
    """Return how many voxels a blur of a cube `like` this averages. Near a border it reads some twice."""
    voxels = like.new_ones(1, 1, 1)
    for axis, width in enumerate((along, across, across)):
        if width:
            centres = torch.arange(like.shape[axis], device=like.device, dtype=like.dtype) + 0.5
            overlap = torch.exp(-((centres / width) ** 2))
            distinct = math.sqrt(4 * math.pi) * width / (1 + overlap + overlap.flip(0))
            voxels = voxels * distinct.view([-1 if a == axis else 1 for a in range(3)])
    return voxels
