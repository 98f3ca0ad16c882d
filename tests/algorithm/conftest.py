import os

import numpy as np
import pytest
import torch

from spda_torch._algorithm.options import Options
from spda_torch._algorithm.pipeline import restore
from spda_torch._algorithm.presets import resolve


@pytest.fixture
def scene():
    """A disc and a bar on a dim ground, with a peak of 1."""
    y, x = np.mgrid[:64, :64]
    return np.where((np.hypot(y - 24, x - 24) < 15) | (abs(y - 52) < 4), 1.0, 0.15)


@pytest.fixture
def draw():
    """Draw photons. Set ``SPDA_TEST_SEED`` to see that a statistical test holds on other draws too."""
    first = int(os.environ.get("SPDA_TEST_SEED", "0"))
    return lambda clean, seed=0: np.random.default_rng(first + seed).poisson(clean)


@pytest.fixture
def run():
    """Return the estimate and the fit of one image."""

    def run(counts, preset, **options):
        photons = torch.tensor(counts, dtype=torch.float32)[None]
        estimate, fits, _ = restore(photons, None, resolve(preset), None, Options(**options))
        return estimate[0].numpy(), fits[0]

    return run
