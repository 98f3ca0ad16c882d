"""Algorithm 2, against a plain transcription of the paper's."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from spda_torch._numerics.learning import normalise
from spda_torch._numerics.model import Poisson
from spda_torch._numerics.patches import Observed, Unfolded, patch_grid
from spda_torch._numerics.pursuit import Stop, pursue

RIDGE = 0.5
CONVERGED = Poisson(RIDGE, steps=50, tolerance=0.0)


def fit_patch(counts, exposure, atoms):
    """Return the least objective and the rate, with the constant atom unpenalised."""
    basis = np.vstack([np.ones_like(counts), atoms])
    ridge = np.array([0] + [RIDGE] * len(atoms))

    def objective(alpha):
        expected = exposure * np.exp(alpha @ basis)
        value = expected.sum() - counts @ (alpha @ basis) + ridge @ alpha**2 / 2
        return value, basis @ (expected - counts) + ridge * alpha

    best = minimize(objective, np.zeros(len(basis)), jac=True, method="L-BFGS-B", tol=1e-13)
    return best.fun, np.exp(best.x @ basis)


def algorithm_2(counts, exposure, dictionary, most, reference=None):
    """Return the support of one group, in the order chosen, and its patches."""
    support, patches, error = [], None, np.inf
    while len(support) < most:
        lowest = np.inf
        for atom in sorted(set(range(len(dictionary))) - set(support)):
            fits = [
                fit_patch(q, e, dictionary[[*support, atom]]) for q, e in zip(counts, exposure, strict=True)
            ]
            value = sum(fit[0] for fit in fits)
            if value < lowest:
                lowest, chosen, estimate = value, atom, np.array([fit[1] for fit in fits])
        if reference is not None:
            previous, error = error, np.sum((estimate - reference)[exposure > 0] ** 2)
            if error > previous:
                break
        support, patches = [*support, chosen], estimate
    return support, patches


@pytest.mark.parametrize("bootstrap", [False, True])
def test_exhaustive_pursuit_is_that_of_the_paper(observed, groups, dictionary, bootstrap):
    groups = [members[::2] for members in groups]
    reference = Unfolded(0.55 * observed.counts + 0.45 * observed.counts.mean(), 4) if bootstrap else None
    stop = Stop(1, 4, reference) if bootstrap else Stop(3, 3)
    codes = pursue(observed, groups, dictionary, CONVERGED, stop, shortlist=7)
    assert sorted(m for code in codes for m in code.members.tolist()) == sorted(
        m for members in groups for m in members.tolist()
    )
    for code in codes:
        block = observed[code.members]
        exposure = torch.ones_like(block.counts) if block.exposure is None else block.exposure
        rates = CONVERGED.rate(block, code.atoms(dictionary), code.coefficients)
        for group, image in enumerate(observed.owner_of(code.members).tolist()):
            support, patches = algorithm_2(
                block.counts[group].numpy(),
                exposure[group].numpy(),
                dictionary[image].numpy(),
                stop.most,
                reference[code.members[group]].numpy() if bootstrap else None,
            )
            assert (code.support[group] - 7 * image).tolist() == support
            np.testing.assert_allclose(rates[group], patches, rtol=1e-4)
    assert (len({code.support.shape[1] for code in codes}) > 1) == bootstrap


@pytest.fixture
def planted(generator, normal):
    """Five groups of six 8x8 patches side by side, each made of three of 40 atoms."""
    dictionary = normalise(normal(1, 40, 64))[0]
    support = torch.stack([torch.randperm(40, generator=generator)[:3] for _ in range(5)])
    coefficients = 0.3 * normal(5, 3, 6).sign()
    counts = torch.poisson(50 * (coefficients.mT @ dictionary[0, support]).exp(), generator)
    image = counts.view(30, 8, 8).permute(1, 0, 2).reshape(1, 8, 240).float()
    return Observed(image, None, 8), [patch_grid(image, 8, 8).reshape(5, 6)], dictionary.float(), support


@pytest.mark.parametrize("shortlist", [1, 4, 40])
@pytest.mark.parametrize("stop", [Stop(3, 3), Stop(1, 8, significance=5.0)], ids=["fixed", "significance"])
def test_a_planted_support_is_recovered(planted, stop, shortlist):
    observed, groups, dictionary, support = planted
    (code,) = pursue(observed, groups, dictionary, Poisson(RIDGE), stop, shortlist)
    assert torch.equal(code.support.sort().values, support.sort().values)
    assert (code.coefficients.abs() - 0.3).abs().max() < 0.1


def test_vacancies_are_never_chosen(observed, groups, dictionary):
    dictionary[0, 2:] = dictionary[1, 1:] = 0
    codes = pursue(observed, groups, dictionary, Poisson(RIDGE), Stop(4, 4), shortlist=3)
    assert {tuple(sorted(row)) for code in codes for row in code.support.tolist()} == {(0, 1), (7,)}


def test_empty_patches_have_no_rate(dictionary):
    empty = Observed(torch.zeros(2, 5, 5, dtype=torch.float64), None, 4)
    groups = [patch_grid(empty.counts, 4).flatten(1)]
    (code,) = pursue(empty, groups, dictionary, CONVERGED, Stop(2, 2), shortlist=2)
    assert not code.coefficients.any()
    assert not CONVERGED.rate(empty[code.members], code.atoms(dictionary), code.coefficients).any()
