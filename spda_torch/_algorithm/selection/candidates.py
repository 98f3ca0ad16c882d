"""What the rounds ask of a candidate. A new kind is a `Planewise`, which serves images and cubes alike.

A stack is [images, copies, height, width], where the copies are folds or a single one. The planes of a cube
are its images.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.resampling import for_each, local_rate, ramp, take
from ..options import Options
from ..outcome import Run

_ENOUGH_PHOTONS = (1.0, 3.0)  # under a blur's kernel; with fewer, it would only draw each of them


@dataclass(frozen=True, eq=False)
class Sample:
    """Some or all of the photons. Rates are relative to its `levels`, so those of all samples compare."""

    stack: Tensor
    exposure: Tensor | None  # [images, height, width]; None stands for ones
    levels: Tensor  # [images, 1, 1]: the counts per unit exposure that a rate of 1 gives

    @classmethod
    def share(cls, stack: Tensor, exposure: Tensor | None, share: float = 1.0) -> "Sample":
        """Describe a `stack` that holds this `share` of the photons of some images."""
        return cls(stack, exposure, stack.new_full((len(stack), 1, 1), share))

    def take(self, images: Tensor) -> "Sample":
        return Sample(self.stack[images], take(self.exposure, images), self.levels[images])


class Candidate(ABC):
    """One way to estimate the rate."""

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name in results."""

    @property
    def work(self) -> float:
        """Its cost beside the others of its round, for the progress bar."""
        return 1.0

    @property
    def weight_factor(self) -> float:
        """The factor on the weight that it wins, for being better in the end than in its trial."""
        return 1.0

    @property
    def guided(self) -> bool:
        """Whether its trial starts from that of the candidate before it, not from the estimate so far."""
        return False

    @property
    def least_lead(self) -> float:
        """The share that the candidates before it must take from the estimate so far, for it to be tried."""
        return 0.0

    def suits(self, rates: Tensor) -> Tensor:
        """Say which images it is worth trying on, given their typical `rates` [images]."""
        return torch.ones_like(rates, dtype=torch.bool)

    @abstractmethod
    def __call__(self, sample: Sample, earlier: Tensor, options: Options) -> Run:
        """Estimate each copy of `sample`, given the stack of `earlier` estimates. It may report progress."""

    def conclude(
        self, sample: Sample, earlier: Tensor, trial: Run | None, shares: Tensor, options: Options
    ) -> Run:
        """Estimate from all the photons, given the `shares` [images] that it won, and its `trial` if kept."""
        return run_where(shares > 0, self, sample, earlier, earlier, options)


class Planewise(Candidate):
    """A candidate that takes each image, or each plane of a cube, by itself."""

    @abstractmethod
    def estimate(self, counts: Tensor, exposure: Tensor | None, earlier: Tensor, options: Options) -> Run:
        """Return the photons per unit exposure of the stack `counts`. `earlier` is in the same units."""

    def __call__(self, sample: Sample, earlier: Tensor, options: Options) -> Run:
        levels = sample.levels[..., None]
        run = self.estimate(sample.stack, sample.exposure, earlier * levels, options)
        return run._replace(estimates=run.estimates / levels)


@dataclass(frozen=True)
class Blur(Planewise):
    """A Gaussian blur, which with a `sigma` of 0 is the counts themselves."""

    sigma: float
    informed: bool = False  # whether the estimate so far is one to keep where photons are too few

    @property
    def label(self) -> str:
        return f"blur {self.sigma:g}"

    @property
    def work(self) -> float:
        return 0.01

    def estimate(self, counts: Tensor, exposure: Tensor | None, earlier: Tensor, options: Options) -> Run:
        return Run(
            local_rate(counts.flatten(0, 1), for_each(exposure, counts), self.sigma).reshape(counts.shape)
        )

    def __call__(self, sample: Sample, earlier: Tensor, options: Options) -> Run:
        run = super().__call__(sample, earlier, options)
        if not self.informed:
            return run
        # These are all the image's photons, in a trial too, or it would be weighed as another candidate.
        expected = earlier if sample.exposure is None else earlier * sample.exposure[:, None]
        area = max(1.0, 4 * math.pi * self.sigma**2)
        return Run(torch.lerp(earlier, run.estimates, ramp(expected * area, _ENOUGH_PHOTONS)))


def run_where(
    wanted: Tensor, candidate: Candidate, sample: Sample, earlier: Tensor, stand_in: Tensor, options: Options
) -> Run:
    """Run `candidate` on the `wanted` [images]. The others get the stack `stand_in`."""
    images = wanted.nonzero()[:, 0]
    if len(images) == len(wanted):
        return candidate(sample, earlier, options)
    if not len(images):
        return Run(stand_in)
    run = candidate(sample.take(images), earlier[images], options)
    places = (wanted.cumsum(0) - 1).clamp_min(0)
    fits = run.fits and [run.fits[place] for place in places.tolist()]
    return Run(stand_in.index_copy(0, images, run.estimates), fits, take(run.atoms, places))
