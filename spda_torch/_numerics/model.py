"""The noise model: all that the pursuit and the learning loop need to know of the likelihood."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from .codes import Code
from .dictionary import newton_update
from .newton import Objective, exponential, minimise
from .patches import Block, Observed

_LARGEST_RATE = 1e17  # keeps a pixel with no exposure finite, even when squared


class Model(Protocol):
    """A likelihood; `Poisson` documents each member."""

    @property
    def ridge(self) -> float: ...
    def fit(
        self, block: Block, atoms: Tensor, start: Tensor, steps: int | None = None
    ) -> tuple[Tensor, Tensor]: ...
    def rate(self, block: Block, atoms: Tensor, coefficients: Tensor) -> Tensor: ...
    def variance(self, expected: Tensor) -> Tensor: ...
    def update_atoms(
        self, observed: Observed, codes: list[Code], dictionary: Tensor
    ) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True)
class Poisson:
    """``counts ~ Poisson(exposure * exp(constant + coefficients @ atoms))``.

    Atoms are [groups, atoms, pixels] and coefficients [groups, atoms, patches] throughout.
    """

    ridge: float
    steps: int = 2
    tolerance: float = 0.02

    def fit(
        self, block: Block, atoms: Tensor, start: Tensor, steps: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the best coefficients, and the fall of the objective from `start` [groups, patches]."""
        return minimise(Objective(block, atoms, self.ridge), start, steps or self.steps, self.tolerance)

    def rate(self, block: Block, atoms: Tensor, coefficients: Tensor) -> Tensor:
        """Return the modelled patches, per unit exposure: [groups, patches, pixels]."""
        shape = exponential(atoms, coefficients, block.exposure is not None)
        mass = block.expose(shape).sum(-1, keepdim=True).clamp_min(1e-20)
        rate = shape.mul_(block.counts.sum(-1, keepdim=True).clamp_min(0) / mass)
        return rate if block.exposure is None else rate.clamp_max_(_LARGEST_RATE)

    def variance(self, expected: Tensor) -> Tensor:
        """Return the variance of counts with this mean, which is also the likelihood's curvature."""
        return expected

    def update_atoms(
        self, observed: Observed, codes: list[Code], dictionary: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return a better `dictionary` [images, atoms, pixels], and the fall of the objective [images]."""
        return newton_update(observed, codes, dictionary, self.ridge)
