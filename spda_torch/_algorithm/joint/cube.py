"""A cube of photons, with each plane's brightness taken as part of its exposure."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..._numerics.resampling import mean_rate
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
