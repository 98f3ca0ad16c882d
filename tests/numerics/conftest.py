"""Small float64 problems, shared by the tests of the numerical layer."""

import pytest
import torch

from spda_torch._numerics.codes import Code
from spda_torch._numerics.learning import normalise
from spda_torch._numerics.patches import Observed, patch_grid


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def normal(generator):
    return lambda *shape: torch.randn(*shape, generator=generator, dtype=torch.float64)


@pytest.fixture(params=[False, True], ids=["plain", "exposure"])
def observed(request, generator, normal):
    """The 4x4 patches of two 7x9 images of counts; an exposure is uneven, and zero here and there."""
    rate = 3 * (0.7 * normal(2, 7, 9)).exp()
    if not request.param:
        return Observed(torch.poisson(rate, generator), None, 4)
    exposure = (0.4 * normal(2, 7, 9)).exp() * (normal(2, 7, 9) > -1.3)
    return Observed(torch.poisson(rate * exposure, generator), exposure, 4)


@pytest.fixture
def dictionary(normal):
    """Seven atoms for each image."""
    return normalise(normal(2, 7, 16))[0]


@pytest.fixture
def groups(observed):
    """Every patch, in groups of three and of four."""
    names = patch_grid(observed.counts, 4).flatten(1)
    return [names[:, :12].reshape(-1, 3), names[:, 12:].reshape(-1, 4)]


@pytest.fixture
def codes(observed, groups, generator, normal):
    """Random codes of two and of three atoms."""
    result = []
    for cardinality, members in zip((2, 3), groups, strict=True):
        support = torch.stack([torch.randperm(7, generator=generator)[:cardinality] for _ in members])
        support += 7 * observed.owner_of(members)[:, None]
        result.append(Code(members, support, 0.3 * normal(len(members), cardinality, members.shape[1])))
    return result


@pytest.fixture
def plain_objective():
    """The penalised likelihood [groups, patches] as the paper writes it, at the best constant or at none."""

    def objective(block, atoms, coefficients, ridge, constant=True):
        exposure = 1 if block.exposure is None else block.exposure
        log_rate = coefficients.mT @ atoms
        if constant:
            mass = (exposure * log_rate.exp()).sum(-1, keepdim=True)
            log_rate = log_rate + (block.counts.sum(-1, keepdim=True) / mass).log()
        likelihood = (exposure * log_rate.exp() - block.counts * log_rate).sum(-1)
        return likelihood + ridge / 2 * coefficients.square().sum(1)

    return objective
