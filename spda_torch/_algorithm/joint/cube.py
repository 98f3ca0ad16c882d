"""A cube of photons, with each plane's brightness taken as part of its exposure."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.cubes import smooth_ratio
from ..._numerics.resampling import blur, mean_rate, ramp
from ..selection.candidates import Sample
from ..sources.transients import set_transients_aside
from .regions import Division, divide

REGION_NUMBERS = (2, 3, 5)
"""Into how many regions a cube is divided. Held-out photons choose among these."""

_LEAST_LEVEL = 1e-4  # of the mean level, for a plane with no photons
_LEVEL_FITS, _SCENE_WIDTH = 3, 1.5  # of the levels and the common scene in turn; pixels
_HOLE = (0.25, 0.6)  # blurred share of missing pixels; a smaller hole is better filled from its rim


@dataclass(frozen=True, eq=False)
class Cube(Sample):
    """Rates in a cube are relative to each plane's mean, so that bleaching or a spectrum is no change."""

    transients: "Transients | None" = None

    @classmethod
    def of(cls, counts: Tensor, exposure: Tensor | None) -> "Cube":
        levels = mean_rate(counts, exposure)
        # Planes that see different parts of the scene are compared by what they have in common.
        if exposure is not None and (exposure != exposure[0]).any():
            for _ in range(_LEVEL_FITS):
                seen = smooth_ratio(counts.sum(0)[None], (levels * exposure).sum(0)[None], _SCENE_WIDTH, 0)
                levels = mean_rate(counts, exposure * (seen + _LEAST_LEVEL))
        return cls(counts[:, None], exposure, levels.clamp_min(_LEAST_LEVEL * levels.mean() + 1e-12))

    def with_transients(self, keep_levels: bool = False) -> "Cube":
        """Find the transients. They do not count in the planes' levels."""
        counts, brief = set_transients_aside(self.counts, self.exposure, self.levels)
        if not brief.any():
            return self
        levels = self.levels if keep_levels else Cube.of(counts, self.exposure).levels
        lasting = Cube(counts[:, None], self.exposure, levels)
        return replace(self, levels=levels, transients=Transients(lasting, (brief / levels)[:, None]))

    @property
    def lasting(self) -> "Cube":
        """The cube without the photons of its transients."""
        return self.transients.rest if self.transients else self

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


class Transients(NamedTuple):
    rest: Cube
    rate: Tensor


def fill_from_other_planes(estimate: Tensor, exposure: Tensor) -> Tensor:
    """Interpolate `estimate` [planes, height, width] along the axis, where only other planes see it."""
    missing, count = exposure == 0, len(estimate)
    if not (wanted := missing & ~missing.all(0)).any():
        return estimate
    planes = torch.arange(count, device=estimate.device).view(-1, 1, 1).expand_as(estimate)
    before = planes.masked_fill(missing, -1).cummax(0).values
    after = planes.masked_fill(missing, count).flip(0).cummin(0).values.flip(0)
    before, after = before.where(before >= 0, after), after.where(after < count, before)
    levels = Cube.of(estimate * exposure, exposure).levels
    ends = [(estimate / levels).gather(0, side.clamp(0, count - 1)) for side in (before, after)]
    fill = levels * torch.lerp(
        ends[0], ends[1], (planes - before) / (after - before).clamp_min(1).to(estimate.dtype)
    )
    return torch.lerp(estimate, fill, wanted * ramp(blur(missing.to(estimate.dtype), 1.0), _HOLE))
