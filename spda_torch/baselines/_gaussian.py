"""The noise model of Ans+G: least squares for the coefficients, and MOD for the dictionary."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._numerics.chunks import accumulate
from .._numerics.codes import Code, pieces
from .._numerics.patches import Block, Observed


@dataclass(frozen=True)
class Gaussian:
    """``values ~ Normal(constant + coefficients @ atoms, 1)``, with the methods and shapes of `Poisson`.

    Atoms have zero mean, so the constant is a patch's mean. There is no exposure.
    """

    ridge: float = 0.01  # next to nothing against an atom's energy; it keeps repeated atoms solvable

    def fit(
        self, block: Block, atoms: Tensor, start: Tensor, steps: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the best coefficients, in one step, and the fall of the objective [groups, patches]."""
        gram = atoms @ atoms.mT
        gram.diagonal(dim1=1, dim2=2).add_(self.ridge)
        downhill = atoms @ _centred(block).mT - gram @ start
        step = torch.linalg.inv_ex(gram)[0] @ downhill
        return start + step, (step * downhill).sum(1) / 2

    def rate(self, block: Block, atoms: Tensor, coefficients: Tensor) -> Tensor:
        """Return the modelled patches [groups, patches, pixels]."""
        return torch.baddbmm(block.counts.mean(-1, keepdim=True), coefficients.mT, atoms)

    def variance(self, expected: Tensor) -> Tensor:
        return torch.ones_like(expected)

    def update_atoms(
        self, observed: Observed, codes: list[Code], dictionary: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the least-squares `dictionary` [images, atoms, pixels], and the fall [images]."""
        images, atoms, pixels = dictionary.shape
        gram = dictionary.new_zeros(images, atoms, atoms, dtype=torch.float64)
        target = torch.zeros_like(dictionary, dtype=torch.float64)
        for code in pieces(codes, pixels):
            pairs = code.support[:, :, None] * atoms + code.support[:, None] % atoms
            precise = code.coefficients.double()
            accumulate(gram.view(-1), pairs.flatten(), (precise @ precise.mT).flatten())
            products = code.coefficients @ _centred(observed[code.members])
            accumulate(target.flatten(0, 1), code.support.flatten(), products.flatten(0, 1).double())
        downhill = target - gram @ dictionary.double()
        # Damping the step, rather than the atoms, leaves those that no patch uses as they are.
        damping = torch.diag_embed(1e-6 * gram.diagonal(dim1=1, dim2=2) + 1e-9)
        step = torch.linalg.solve_ex(gram + damping, downhill)[0]
        return dictionary + step.to(dictionary.dtype), (step * (downhill - gram @ step / 2)).sum((1, 2))


def _centred(block: Block) -> Tensor:
    return block.counts - block.counts.mean(-1, keepdim=True)
