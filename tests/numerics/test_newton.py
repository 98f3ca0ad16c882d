"""The solver for the coefficients."""

from itertools import pairwise

import pytest
import torch
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

from spda_torch._numerics.model import Poisson
from spda_torch._numerics.newton import Objective, exponential, minimise, solve
from spda_torch._numerics.patches import Block


@pytest.fixture
def problem(observed, codes, dictionary):
    code = codes[1]
    return observed[code.members], code.atoms(dictionary), code.coefficients


@pytest.mark.parametrize("constant", [True, False])
def test_value_gradient_and_hessian_agree_with_autograd(problem, plain_objective, constant):
    block, atoms, point = problem

    def plain(coefficients):
        return plain_objective(block, atoms, coefficients, 0.5, constant)

    objective = Objective(block, atoms, 0.5, constant)
    expansion, origin = objective(point), torch.zeros_like(point)
    assert_close(expansion.value - objective(origin).value, plain(point) - plain(origin))
    assert_close(expansion.gradient, jacobian(lambda a: plain(a).sum(), point))
    assert_close(expansion.hessian, torch.einsum("gipgjp->gijp", hessian(lambda a: plain(a).sum(), point)))


@pytest.mark.parametrize("count", [1, 2, 8])
def test_solve_agrees_with_lapack(normal, count):
    factor, right = normal(3, 5, count, count + 2), normal(3, 5, count)
    matrix = factor @ factor.mT
    assert_close(solve(matrix.permute(0, 2, 3, 1), right.mT).mT, torch.linalg.solve(matrix, right))


@pytest.mark.parametrize("constant", [True, False])
def test_the_objective_never_rises_on_the_way_from_afar_to_the_minimum(problem, plain_objective, constant):
    block, atoms, start = *problem[:2], 5 * problem[2]
    objective = Objective(block, atoms, 0.01, constant)
    values = [plain_objective(block, atoms, start, 0.01, constant)]
    for steps in (*range(1, 12), 60):
        coefficients, fall = minimise(objective, start, steps, 0.0)
        values.append(plain_objective(block, atoms, coefficients, 0.01, constant))
        assert_close(fall, values[0] - values[-1])
    assert all((after <= before + 1e-9).all() for before, after in pairwise(values))
    assert objective(coefficients).gradient.abs().max() < 1e-4


@pytest.mark.parametrize("level", [1e3, 1e6])
def test_single_precision_finds_the_coefficients_of_bright_patches(problem, level):
    _, atoms, planted = problem
    block = Block((level * (planted.mT @ atoms).exp()).float(), None)
    found, _ = Poisson(0.5, steps=12).fit(block, atoms.float(), torch.zeros_like(planted).float())
    assert_close(found, planted.float(), atol=5e-3, rtol=0)


def test_each_patch_keeps_its_photons_whatever_the_ridge(problem):
    block, atoms, start = problem
    model = Poisson(ridge=100.0)
    rate = model.rate(block, atoms, model.fit(block, atoms, start)[0])
    assert_close(block.expose(rate).sum(-1), block.counts.sum(-1))


@pytest.mark.parametrize("constant", [True, False])
def test_the_value_alone_is_that_of_the_expansion(problem, constant):
    block, atoms, point = problem
    objective = Objective(block, atoms, 0.5, constant)
    assert_close(objective.value(point), objective(point).value)


@pytest.mark.parametrize("groups", [3, 101, 300])
def test_a_group_rounds_alike_in_any_company(normal, groups):
    atoms, coefficients = normal(groups, 1, 49).float(), normal(groups, 1, 7).float()
    alone = [exponential(*pair) for pair in zip(atoms.split(1), coefficients.split(1), strict=True)]
    assert torch.equal(exponential(atoms, coefficients), torch.cat(alone))
