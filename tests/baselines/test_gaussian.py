import pytest
import torch
from torch.testing import assert_close

from spda_torch._numerics.codes import Code
from spda_torch._numerics.learning import normalise
from spda_torch._numerics.patches import Observed, patch_grid
from spda_torch._numerics.pursuit import Stop, pursue
from spda_torch.baselines._gaussian import Gaussian

EXACT = Gaussian(ridge=1e-12)


@pytest.fixture
def problem():
    """Two images of 24 patches in groups of four, with six atoms each."""
    generator = torch.Generator().manual_seed(0)
    values, atoms = (torch.randn(2, *s, generator=generator, dtype=torch.float64) for s in ((7, 9), (6, 16)))
    return Observed(values + 3, None, 4), patch_grid(values, 4).reshape(-1, 4), normalise(atoms)[0]


def project(patches, atoms):
    basis = torch.cat([torch.ones_like(atoms[:1]), atoms])
    return patches @ torch.linalg.pinv(basis) @ basis


def test_a_shortlist_of_one_is_the_exhaustive_least_squares_pursuit(problem):
    observed, members, dictionary = problem
    (code,) = pursue(observed, [members], dictionary, EXACT, Stop(3, 3), shortlist=1)
    block = observed[code.members]
    fitted = EXACT.rate(block, code.atoms(dictionary), code.coefficients)
    for group, patches in enumerate(block.counts):
        atoms, support = dictionary[group // 6], []
        for _ in range(3):
            errors = [(patches - project(patches, atoms[[*support, atom]])).norm() for atom in range(6)]
            support.append(errors.index(min(errors)))
        assert (code.support[group] % 6).tolist() == support
        assert_close(fitted[group], project(patches, atoms[support]))


def test_mod_minimises_the_squared_error_and_leaves_unused_atoms(problem):
    observed, members, dictionary = problem
    block = observed[members]
    support = torch.tensor([[0, 1], [1, 2], [4, 0]]).repeat(4, 1) + 6 * observed.owner_of(members)[:, None]
    code = Code(members, support, dictionary.new_ones(12, 2, 4))

    def error(atoms):
        return (block.counts - EXACT.rate(block, code.atoms(atoms), code.coefficients)).square().sum() / 2

    before = error(dictionary)
    coefficients, fall = EXACT.fit(block, code.atoms(dictionary), code.coefficients)
    code = code._replace(coefficients=coefficients)
    assert_close(fall.sum(), before - error(dictionary))
    updated, fall = EXACT.update_atoms(observed, [code], dictionary)
    assert_close(fall.sum(), error(dictionary) - error(updated))
    assert torch.autograd.functional.jacobian(error, updated).abs().max() < 1e-4
    assert torch.equal(updated[:, [3, 5]], dictionary[:, [3, 5]])
