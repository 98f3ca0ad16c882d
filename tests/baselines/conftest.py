import numpy as np
import pytest


@pytest.fixture
def clean():
    """Two levels either side of a slanted edge, at a size that no bin divides."""
    rows, columns = np.mgrid[:37, :34]
    return np.where(columns + rows / 3 > 22, 4.0, 1.0)


@pytest.fixture
def counts(clean):
    return np.random.default_rng(0).poisson(clean)
