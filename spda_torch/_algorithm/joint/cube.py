"""A cube of photons, with each plane's brightness taken as part of its exposure."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.resampling import blur, blur_along, mean_rate

_LEAST_LEVEL = 1e-4  # of the mean level, for a plane with no photons


class Cube(NamedTuple):
    """Rates in a cube are relative to each plane's mean, so that bleaching or a spectrum is no change."""

    counts: Tensor  # [planes, height, width]
    exposure: Tensor | None  # the same shape; None stands for ones
    levels: Tensor  # [planes, 1, 1], counts per unit exposure

    @classmethod
    def of(cls, counts: Tensor, exposure: Tensor | None) -> "Cube":
        levels = mean_rate(counts, exposure)
        return cls(counts, exposure, levels.clamp_min(_LEAST_LEVEL * levels.mean() + 1e-12))

    @property
    def weights(self) -> Tensor:
        """The counts that a relative rate of 1 would give: [planes, height, width], or [planes, 1, 1]."""
        return self.levels if self.exposure is None else self.levels * self.exposure

    def expected(self, rate: Tensor) -> Tensor:
        return self.weights * rate


def blur_cube(values: Tensor, across: float, along: float) -> Tensor:
    """Convolve `values` [planes, height, width] with Gaussians `across` the planes and `along` the axis."""
    if along:
        values = blur_along(values.flatten(1), along, 0).reshape(values.shape)
    return values if values[0].numel() == 1 else blur(values, across)


def smooth_ratio(
    counts: Tensor, expected: Tensor, across: float, along: float, prior: float = 1e-3
) -> Tensor:
    """Return the blurred ratio of `counts` to `expected`, which leans to 1 by `prior` photons a voxel."""
    lean = prior * expected.mean() + 1e-20
    ratio = (blur_cube(counts, across, along) + lean) / (blur_cube(expected, across, along) + lean)
    return torch.clamp_min(ratio, 0)
