"""One Newton step on the dictionary, with supports and coefficients fixed.

The objective is that of `newton`, summed over patches, with each coefficient's penalty scaled by the
mean square of its atom so that rescaling an atom changes nothing. It separates by pixel: each pixel
of each image has its own system, one unknown an atom, and its own step length.
"""

import torch
from torch import Tensor

from .chunks import accumulate, product
from .codes import Code, pieces
from .newton import ARMIJO, exponential, pair_products
from .patches import Observed

_HALVINGS = 3
_LARGEST_CHANGE = 1.5  # of a patch's log rate through one atom, so that the full step usually passes


class Quadratic:
    """The objective to second order around `dictionary` [images, atoms, pixels].

    The Hessians stay as one small block for each group, which costs far less than assembling them.
    """

    def __init__(self, observed: Observed, codes: list[Code], dictionary: Tensor, ridge: float) -> None:
        images, atoms, pixels = dictionary.shape
        self._observed = observed
        self._pieces: list[tuple[Code, Tensor, Tensor]] = []  # with the constant's factors and the blocks
        expected, counted, diagonal = (dictionary.new_zeros(images * atoms, pixels) for _ in range(3))
        energy, largest = dictionary.new_zeros(images * atoms), dictionary.new_zeros(images * atoms)
        self.mass = dictionary.new_zeros(images, pixels, dtype=torch.float64)
        for code in pieces(codes, pixels):
            block, rows, side = observed[code.members], code.support.flatten(), code.support.shape[1] + 1
            weights = _weights(code, dictionary, block.exposure)
            scale = (block.counts.sum(-1).clamp_min(0) / weights.sum(-1).clamp_min(1e-20))[:, None]
            products, places = pair_products(torch.cat([torch.ones_like(scale), code.coefficients], 1))
            moments = product(products * scale, weights).index_select(1, places).unflatten(1, (side, side))
            blocks = moments[:, 1:, 1:]
            self._pieces.append((code, scale, blocks))
            accumulate(self.mass, observed.owner_of(code.members), moments[:, 0, 0].double())
            accumulate(expected, rows, moments[:, 0, 1:].flatten(0, 1))
            accumulate(counted, rows, product(code.coefficients, block.counts).flatten(0, 1))
            accumulate(diagonal, rows, blocks.diagonal(dim1=1, dim2=2).mT.flatten(0, 1))
            accumulate(energy, rows, code.coefficients.square().sum(-1).flatten())
            largest.scatter_reduce_(0, rows, code.coefficients.abs().amax(-1).flatten(), "amax")
        self.penalty = (ridge / pixels * energy).view(images, atoms, 1)
        self.counted, self.largest = counted.view_as(dictionary), largest.view(images, atoms, 1)
        self.gradient = expected.view_as(dictionary) - self.counted + self.penalty * dictionary
        self.diagonal = (diagonal.view_as(dictionary) + self.penalty).clamp_min(1e-12)

    def times(self, direction: Tensor) -> Tensor:
        """Multiply `direction` [images, atoms, pixels] by the Hessians."""
        result = self.penalty * direction
        for code, _, blocks in self._pieces:
            columns = code.atoms(direction)
            local = blocks[:, 0] * columns[:, :1]
            for atom in range(1, columns.shape[1]):
                local += blocks[:, atom] * columns[:, atom : atom + 1]
            accumulate(result.flatten(0, 1), code.support.flatten(), local.flatten(0, 1))
        return result

    def newton_direction(self, iterations: int) -> Tensor:
        """Solve every pixel's system by preconditioned conjugate gradients."""
        direction, residual = torch.zeros_like(self.gradient), -self.gradient
        search, previous = direction, torch.ones_like(direction[:, :1])
        for _ in range(iterations):
            scaled = residual / self.diagonal
            energy = _dot(residual, scaled)
            search = scaled + energy / previous * search
            curved = self.times(search)
            length = energy / _dot(search, curved).clamp_min(1e-30)
            direction, residual = direction + length * search, residual - length * curved
            previous = energy.clamp_min(1e-30)
        return direction

    def change(self, dictionary: Tensor, step: Tensor) -> Tensor:
        """Return the true change of the objective [images, 1, pixels] on adding `step` to `dictionary`."""
        mass, moved = -self.mass, dictionary + step
        for code, scale, _ in self._pieces:
            sums = product(scale, _weights(code, moved, self._observed.exposure(code.members)))
            accumulate(mass, self._observed.owner_of(code.members), sums[:, 0].double())
        slope = self.penalty * (dictionary + step / 2) - self.counted
        return mass[:, None].to(step.dtype) + _dot(step, slope)


def _weights(code: Code, dictionary: Tensor, exposure: Tensor | None) -> Tensor:
    weights = exponential(code.atoms(dictionary), code.coefficients, exposure is not None)
    return weights if exposure is None else weights.mul_(exposure)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """Sum products over the atoms, in double precision so that rounding does not depend on the batch."""
    return (left * right).sum(1, keepdim=True, dtype=torch.float64).to(left.dtype)


def newton_update(
    observed: Observed, codes: list[Code], dictionary: Tensor, ridge: float
) -> tuple[Tensor, Tensor]:
    """Return the next `dictionary` [images, atoms, pixels], and the fall of the objective [images]."""
    quadratic = Quadratic(observed, codes, dictionary, ridge)
    limit = _LARGEST_CHANGE / quadratic.largest.clamp_min(1e-6)
    step = quadratic.newton_direction(iterations=2).clamp(-limit, limit)
    for _ in range(_HALVINGS):
        change = quadratic.change(dictionary, step)
        accept = change <= (ARMIJO * _dot(quadratic.gradient, step)).clamp_max(0)
        if accept.all():
            break
        step = torch.where(accept, step, step / 2)
    return torch.where(accept, dictionary + step, dictionary), -change.where(accept, 0).double().sum((1, 2))
