"""Damped Newton's method for the coefficients of patches on fixed atoms.

For each patch with counts ``q`` and exposure ``e``, and its group's atoms ``B``, minimise

    sum(e * exp(c + a B)) - q . (c + a B) + ridge / 2 * |a| ** 2

The coefficient ``c`` of the constant atom is never penalised and has a closed form, which makes the
expected counts sum to the observed ones. Eliminating it leaves, up to a constant,

    sum(q) * log(sum(e * exp(a B))) - q . (a B) + ridge / 2 * |a| ** 2

which is free of scale and stays finite for an empty patch. Coefficients are held as
[groups, atoms, patches], so that the many tiny systems are solved along a contiguous axis.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .chunks import product, whole_vectors
from .patches import Block

ARMIJO = 1e-4
"""The share of the decrease promised by the slope that a step must deliver."""

_LONGEST_STEP = 4.0  # in the logarithm of the rate; the quadratic model means nothing farther out
_LARGEST_EXPONENT = 50.0  # leaves room in float32 for the sums and products that follow


class Expansion(NamedTuple):
    """An objective to second order."""

    value: Tensor  # [groups, patches]
    gradient: Tensor  # [groups, atoms, patches]
    hessian: Tensor  # [groups, atoms, atoms, patches]


def exponential(atoms: Tensor, coefficients: Tensor, bounded: bool = False) -> Tensor:
    """Return ``exp(a B)`` [groups, patches, pixels], given atoms [groups, atoms, pixels].

    Nothing in the likelihood holds back a pixel with no exposure, so patches that may have one are
    `bounded`, which keeps them finite.
    """
    # exp2 is up to three times as fast as exp on a CPU, but on CUDA it is compiled at run time.
    unit = 1.0 if atoms.is_cuda else math.log(2)
    shape = (len(atoms), coefficients.shape[2], atoms.shape[2])
    if not atoms.shape[1]:
        return atoms.new_ones(shape)
    padded = atoms.new_empty(whole_vectors(math.prod(shape)))
    result, powers = padded[: math.prod(shape)].view(shape), coefficients.mT / unit
    if atoms.shape[1] == 1:
        torch.mul(powers, atoms, out=result)
    else:
        product(powers, atoms, out=result)
    if bounded:
        result.clamp_max_(_LARGEST_EXPONENT / unit)
    (padded.exp_ if atoms.is_cuda else padded.exp2_)()
    return result


def pair_products(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Multiply `rows` [groups, n, m] in pairs: [groups, n (n + 1) / 2, m], and each pair's place [n * n]."""
    groups, count, length = rows.shape
    products, start = rows.new_empty(groups, count * (count + 1) // 2, length), 0
    for row in range(count):
        torch.mul(rows[:, row : row + 1], rows[:, row:], out=products[:, start : start + count - row])
        start += count - row
    return products, _pair_places(count, rows.device)


@lru_cache(maxsize=256)
def _pair_places(count: int, device: torch.device) -> Tensor:
    steps = torch.arange(count, device=device)
    low, high = torch.minimum(steps[:, None], steps), torch.maximum(steps[:, None], steps)
    return (low * (2 * count - low - 1) // 2 + high).flatten()


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve positive definite systems [groups, n, n, batch] for right sides [groups, n, batch].

    Elimination across the batch is several times faster than LAPACK on systems this small.
    """
    count = right.shape[1]
    if count == 1:
        return right / matrix[:, 0]
    system = torch.cat([matrix, right[:, :, None]], 2)
    for row in range(count):
        pivot = system[:, row, 1:] / system[:, row, :1]
        system = torch.addcmul(system[:, :, 1:], system[:, :, :1], pivot[:, None], value=-1)
        system[:, row] = pivot
    return system[:, :, 0]


class Objective:
    """The objective above, for `block` and `atoms` [groups, atoms, pixels].

    With ``constant=False`` there is no constant atom: ``c`` is zero.
    """

    def __init__(self, block: Block, atoms: Tensor, ridge: float, constant: bool = True) -> None:
        self.atoms, self.exposure, self.ridge, self.constant = atoms, block.exposure, ridge, constant
        rows = torch.cat([atoms.new_ones(len(atoms), 1, atoms.shape[2]), atoms], 1)
        sums = product(rows, block.counts.mT)  # all that matters of the counts
        self.totals, self.projections = sums[:, 0].clamp_min(0), sums[:, 1:]  # read noise can sum below 0
        self.products, self.places = pair_products(rows)
        # The ridge, and enough damping to outweigh rounding when a patch holds millions of photons.
        damping = ridge + 64 * torch.finfo(atoms.dtype).eps * self.totals
        identity = torch.eye(atoms.shape[1], dtype=atoms.dtype, device=atoms.device)
        self.damping = identity[:, :, None] * damping[:, None, None]

    def __call__(self, coefficients: Tensor) -> Expansion:
        """Expand around `coefficients`: one product with the weights gives every moment."""
        weights, side = self._weights(coefficients), self.atoms.shape[1] + 1
        moments = product(self.products, weights.mT).index_select(1, self.places).unflatten(1, (side, side))
        mass, first, second = moments[:, 0, 0], moments[:, 0, 1:], moments[:, 1:, 1:]
        if self.constant:
            mass = mass.clamp_min(1e-20)
            scale, mean = self.totals / mass, first / mass[:, None]
            second = (second - mean[:, :, None] * first[:, None]) * scale[:, None, None]
            first = mean * self.totals[:, None]
        gradient = first - self.projections + self.ridge * coefficients
        return Expansion(self._value(coefficients, mass), gradient, second + self.damping)

    def value(self, coefficients: Tensor) -> Tensor:
        """Return the value alone [groups, patches], at about half the cost."""
        return self._value(coefficients, self._weights(coefficients).sum(2))

    def _weights(self, coefficients: Tensor) -> Tensor:
        weights = exponential(self.atoms, coefficients, self.exposure is not None)
        return weights if self.exposure is None else weights.mul_(self.exposure)

    def _value(self, coefficients: Tensor, mass: Tensor) -> Tensor:
        if self.constant:
            mass = self.totals * (mass.clamp_min(1e-20) / self.atoms.shape[2]).log()
        return mass + _dot(coefficients, self.ridge / 2 * coefficients - self.projections)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """Sum products over the atoms in a fixed order, so that rounding does not depend on the chunk."""
    terms = (left * right).unbind(1)
    return sum(terms[1:], terms[0])


def minimise(objective: Objective, start: Tensor, steps: int, tolerance: float) -> tuple[Tensor, Tensor]:
    """Return the coefficients [groups, atoms, patches] after `steps` tries, and the objective's fall.

    Each patch backtracks on its own: a try that fails the Armijo rule is halved for the next, and one
    that passes already holds the next direction. A patch stays put once a full step promises less
    than `tolerance`, and nothing waits on the host.
    """
    coefficients, expansion = start, objective(start)
    value = initial = expansion.value
    step, slope = _direction(expansion)
    flattest = -torch.finfo(start.dtype).eps * objective.totals - tolerance
    for left in reversed(range(steps)):
        trial = coefficients + step
        if left:
            expansion = objective(trial)
        tried = expansion.value if left else objective.value(trial)
        accept = (slope < flattest) & (tried <= value + ARMIJO * slope)
        coefficients = torch.where(accept[:, None], trial, coefficients)
        value = torch.where(accept, tried, value)
        if left:
            next_step, next_slope = _direction(expansion)
            step = torch.where(accept[:, None], next_step, 0.5 * step)
            slope = torch.where(accept, next_slope, 0.5 * slope)
    return coefficients, initial - value


def _direction(expansion: Expansion) -> tuple[Tensor, Tensor]:
    """Return the Newton step [groups, atoms, patches] and the objective's slope along it."""
    step = solve(expansion.hessian, -expansion.gradient)
    step = step / (step.abs().amax(1, keepdim=True) / _LONGEST_STEP).clamp_min(1)
    return step, _dot(expansion.gradient, step)
