import pytest
import torch

from spda_torch._numerics.newton import exponential, minimise
from spda_torch._numerics.patches import Block
from spda_torch.baselines._nlpca import Penalised, factorise, poisson_kmeans


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def test_clusters_do_not_mix_unlike_patches(generator):
    kinds = torch.arange(300) % 3
    rates = 0.2 + 3 * torch.eye(3).repeat_interleave(20, 1)
    labels = poisson_kmeans(torch.poisson(rates[kinds], generator), 8, generator)
    assert all(len(kinds[labels == label].unique()) == 1 for label in labels.unique())


def test_rates_of_low_rank_are_recovered(generator):
    coefficients, atoms = torch.randn(200, 2, generator=generator), torch.randn(2, 50, generator=generator)
    rates = (1 + 0.3 * coefficients @ atoms).exp()
    fitted = exponential(*factorise(rates, 3, 0.0, generator))[0]
    assert (fitted / rates - 1).abs().mean() < 0.005


def test_the_penalised_fit_meets_the_conditions_of_the_lasso(generator):
    atoms = torch.randn(1, 4, 50, generator=generator).double()
    counts = torch.poisson(torch.ones(1, 40, 50), generator).double()
    found, _ = minimise(Penalised(Block(counts, None), atoms, 5.0), atoms.new_zeros(1, 4, 40), 500, 0.0)
    pull = atoms @ (counts - exponential(atoms, found)).mT
    assert pull[:, 0].abs().max() < 0.01
    pull, found = pull[:, 1:], found[:, 1:]
    active = found.abs() > 0.02
    assert 0.1 < active.double().mean() < 0.9
    assert pull.abs().max() < 5.01
    assert (pull - 5 * found.sign())[active].abs().max() < 0.01
