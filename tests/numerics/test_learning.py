"""The step on the dictionary, and the loop around it."""

from itertools import pairwise

import pytest
import torch
from torch.autograd.functional import hvp, jacobian
from torch.testing import assert_close

from spda_torch._numerics.dictionary import Quadratic, newton_update
from spda_torch._numerics.learning import learn, normalise, remove_unused
from spda_torch._numerics.model import Poisson

RIDGE = 0.5


@pytest.fixture
def objective(observed, codes, dictionary):
    """The objective as a function of the atoms, with each constant held at its best for `dictionary`."""

    def total(atoms):
        value = 0
        for code in codes:
            block = observed[code.members]
            mass = block.expose((code.coefficients.mT @ code.atoms(dictionary)).exp()).sum(-1, keepdim=True)
            constant = (block.counts.sum(-1, keepdim=True) / mass).log()
            log_rate = constant + code.coefficients.mT @ code.atoms(atoms)
            penalty = code.coefficients.square().sum(-1) * code.atoms(atoms).square().mean(-1)
            value += (
                block.expose(log_rate.exp()) - block.counts * log_rate
            ).sum() + RIDGE / 2 * penalty.sum()
        return value

    return total


def test_gradient_hessian_and_change_agree_with_autograd(observed, codes, dictionary, objective, normal):
    quadratic, step = Quadratic(observed, codes, dictionary, RIDGE), 0.2 * normal(2, 7, 16)
    assert_close(quadratic.gradient, jacobian(objective, dictionary))
    assert_close(quadratic.times(step), hvp(objective, dictionary, step)[1])
    assert_close(
        quadratic.change(dictionary, step).sum(), objective(dictionary + step) - objective(dictionary)
    )
    for atom in range(7):
        unit = torch.zeros_like(dictionary).index_fill(1, torch.tensor(atom), 1)
        assert_close(quadratic.diagonal[:, atom], hvp(objective, dictionary, unit)[1][:, atom])


def test_conjugate_gradients_reach_the_newton_step(observed, codes, dictionary):
    quadratic = Quadratic(observed, codes, dictionary, RIDGE)
    assert_close(quadratic.times(quadratic.newton_direction(7)), -quadratic.gradient, atol=1e-6, rtol=0)


def test_a_step_lowers_the_objective_by_what_it_reports(observed, codes, dictionary, objective):
    updated, fall = newton_update(observed, codes, dictionary, RIDGE)
    assert (fall > 0).all()
    assert_close(fall.sum(), objective(dictionary) - objective(updated))


def test_learning_never_raises_the_objective(observed, codes, dictionary, plain_objective):
    values = []
    for _ in range(12):
        terms = [
            plain_objective(observed[c.members], c.atoms(dictionary), c.coefficients, RIDGE) for c in codes
        ]
        values.append(sum(term.sum().item() for term in terms))
        codes, dictionary = learn(observed, codes, dictionary, Poisson(RIDGE), iterations=1)
    assert all(after < before for before, after in pairwise(values))
    assert_close(dictionary, normalise(dictionary)[0])


def test_normalise_centres_and_scales_atoms_and_vacates_constants():
    atoms, norms = normalise(torch.tensor([[1.0, 5, 1, 5], [3, 3, 3, 3], [0, 0, 0, 0]]))
    assert atoms.tolist() == [[-1, 1, -1, 1], [0] * 4, [0] * 4]
    assert norms.tolist() == [2, 0, 0]


def test_removing_unused_atoms_changes_no_patch(codes, dictionary):
    # That leaves two atoms of one image, and three of the other.
    codes = [codes[0].select(slice(0, 1)), codes[1].select(slice(5, 6))]
    renumbered, narrower = remove_unused(codes, dictionary)
    assert narrower.any(2).tolist() == [[True, True, False], [True, True, True]]
    for before, after in zip(codes, renumbered, strict=True):
        assert torch.equal(before.atoms(dictionary), after.atoms(narrower))
