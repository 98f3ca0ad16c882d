import warnings

import numpy as np
import pytest

import spda_torch
from spda_torch._algorithm import pipeline
from spda_torch._arrays.api import denoise_with
from spda_torch._detector.units import Units
from spda_torch._tiling.engine import Job
from spda_torch._tiling.tiling import Tiling


def said(counts, **units):
    """The warnings of a call, without its denoising."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job = Job(lambda photons, *_: (photons, []), Tiling(512, 16))
        denoise_with(job, counts, units=Units(**{"gain": None, "offset": None} | units))
    return [str(warning.message) for warning in caught]


@pytest.fixture(autouse=True)
def unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", spda_torch.DataWarning)
        yield


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def scene():
    scene = np.full((37, 31), 2.0)
    scene[10:28, 8:22] = 8
    return scene


@pytest.fixture
def counts(scene, random):
    return random.poisson(scene)


@pytest.fixture
def cheap():
    return spda_torch.Settings(patch_size=8, group_size=8, rounds=0, passes=1, stride=2)


@pytest.fixture
def cheap_auto(cheap):
    return spda_torch.AutoSettings(scales=(cheap,), blurs=(1, 3), folds=2)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(pipeline, "tile_side", lambda settings: 48)
    monkeypatch.setattr(pipeline, "TILE_OVERLAP", 16)


@pytest.fixture
def batches(monkeypatch):
    """Record the shape of each batch that the algorithm gets, and whether it has an exposure."""
    recorded = []

    def restore(photons, exposure, *rest):
        if rest[-1] is None:  # a fitted module passes its recipe, and learns nothing
            recorded.append((tuple(photons.shape), exposure is not None))
        return pipeline.restore(photons, exposure, *rest)

    monkeypatch.setattr("spda_torch._tiling.solvers.restore", restore)
    return recorded
