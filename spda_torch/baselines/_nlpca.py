"""Non-local PCA of Salmon, Harmany, Deledalle and Willett, written from its description.

The patches are divided into a few clusters, and each cluster is fitted as ``exp(coefficients @ atoms)``
of low rank. The sparse variant, NLSPCA, adds an l1 penalty on the coefficients.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._numerics.newton import Expansion, Objective, exponential, minimise
from .._numerics.patches import Block, Folded, Unfolded, patch_grid

PATCH_SIZE = 20
_CLUSTERS = 14
_RANK = 4
_PENALTY = 70.0  # times sqrt(log(pixels) / patches), for each cluster
_CLUSTER_ITERATIONS = 15
_ITERATIONS = 10
_RIDGE = 1e-3  # keeps the Newton systems of empty patches and pixels solvable
_CORNER = 1e-3  # below this, the l1 penalty is rounded off


def nlpca(counts: Tensor, seed: int, sparse: bool) -> Tensor:
    """Denoise `counts` [1, height, width], which is at least one patch large."""
    generator = torch.Generator().manual_seed(seed)
    names = patch_grid(counts, PATCH_SIZE).flatten()
    patches, folded = Unfolded(counts, PATCH_SIZE)[names], Folded(counts, PATCH_SIZE)
    labels = poisson_kmeans(patches, _CLUSTERS, generator)
    for label in labels.unique():
        members = (labels == label).nonzero()[:, 0]
        penalty = _PENALTY * math.sqrt(math.log(PATCH_SIZE**2) / len(members)) if sparse else 0.0
        folded.add(names[members], exponential(*factorise(patches[members], _RANK, penalty, generator))[0])
    return folded.average(counts)


def poisson_kmeans(patches: Tensor, clusters: int, generator: torch.Generator) -> Tensor:
    """Label each of `patches` [patches, pixels] with the centre under which it is likeliest."""
    mean = patches.mean().clamp_min(1e-12)
    seeds = torch.randperm(len(patches), generator=generator, device="cpu")[:clusters].to(patches.device)
    centres = (patches[seeds] + mean) / 2  # a noisy patch alone would rule out photons at its zeros
    for _ in range(_CLUSTER_ITERATIONS):
        labels = (patches @ centres.log().T - centres.sum(1)).argmax(1)
        members = F.one_hot(labels, len(centres)).T.to(patches.dtype)
        centres = (members @ patches + mean) / (members.sum(1, keepdim=True) + 1)
    return labels


def factorise(
    patches: Tensor, rank: int, penalty: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Fit `patches` [patches, pixels]: atoms [1, rank, pixels] and coefficients [1, rank, patches].

    The two factors play the same part in the likelihood, so one solver serves both. Atoms are kept at
    a mean square of one, or they would grow to evade the penalty.
    """
    by_patch, by_pixel = Block(patches[None], None), Block(patches.T[None], None)
    atoms = torch.randn(1, rank, patches.shape[1], generator=generator, device="cpu").to(patches)
    coefficients = patches.new_zeros(1, rank, len(patches))
    atoms[0, 0], coefficients[0, 0] = 1, patches.mean(1).clamp_min(0.5 / patches.shape[1]).log()
    coefficients = minimise(Objective(by_patch, atoms, _RIDGE, constant=False), coefficients, 1, 0.0)[0]
    for _ in range(_ITERATIONS):
        atoms = minimise(Objective(by_pixel, coefficients, _RIDGE, constant=False), atoms, 1, 0.0)[0]
        norms = atoms.square().mean(2, keepdim=True).sqrt().clamp_min(1e-12)
        atoms = atoms / norms
        coefficients = minimise(Penalised(by_patch, atoms, penalty), coefficients * norms, 1, 0.0)[0]
    return atoms, coefficients


class Penalised(Objective):
    """The objective plus ``penalty * |coefficients|``, curved as the parabola that touches it from above.

    The first atom is spared: it carries a patch's level, which a penalty would pull towards one photon.
    """

    def __init__(self, block: Block, atoms: Tensor, penalty: float) -> None:
        super().__init__(block, atoms, _RIDGE, constant=False)
        self.penalty = atoms.new_full((atoms.shape[1], 1), penalty)
        self.penalty[0] = 0

    def __call__(self, coefficients: Tensor) -> Expansion:
        value, gradient, hessian = super().__call__(coefficients)
        size = _size(coefficients)
        hessian.diagonal(dim1=1, dim2=2).add_((self.penalty / size).mT)
        return Expansion(value, gradient + self.penalty * coefficients / size, hessian)

    def _value(self, coefficients: Tensor, mass: Tensor) -> Tensor:
        return super()._value(coefficients, mass) + (self.penalty * _size(coefficients)).sum(1)


def _size(coefficients: Tensor) -> Tensor:
    return (coefficients.square() + _CORNER**2).sqrt()
