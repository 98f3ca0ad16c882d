import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import poisson

from spda_torch import baselines


@pytest.mark.parametrize("rate", [1e-3, 0.1, 0.5, 1, 3.3, 20, 199, 201, 5000])
def test_the_inverse_undoes_the_poisson_expectation(rate):
    counts = np.arange(8000)
    expectation = poisson.pmf(counts, rate) @ (2 * np.sqrt(counts + 3 / 8))
    assert baselines.inverse_anscombe(expectation) == pytest.approx(rate, rel=1e-5)


def test_values_below_the_transform_of_zero_are_no_photons():
    np.testing.assert_allclose(baselines.inverse_anscombe([-5, 0, baselines.anscombe(0)]), 0, atol=1e-12)


@pytest.mark.parametrize("binned", [False, True])
def test_a_perfect_gaussian_denoiser_leaves_no_bias(binned):
    counts = np.random.default_rng(0).poisson(0.3, (150, 150))
    estimate = baselines.with_anscombe(lambda noisy: np.full_like(noisy, noisy.mean()), counts, binned=binned)
    np.testing.assert_allclose(estimate, counts.mean(), rtol=0.01)


@pytest.fixture
def bm3d_calls(monkeypatch):
    """Stand in for the package, and record the true noise over the stated one, with the profile."""
    calls = []

    def flatten(noisy, sigma, profile):
        calls.append((noisy.std() / sigma, profile))
        return np.full_like(noisy, noisy.mean())

    package = SimpleNamespace(
        bm3d=flatten,
        BM3DProfile=lambda: SimpleNamespace(kind="normal"),
        BM3DProfileVN=lambda: SimpleNamespace(kind="strong"),
    )
    monkeypatch.setitem(sys.modules, "bm3d", package)
    return calls


def test_bm3d_is_told_the_true_noise_level_and_keeps_its_defaults(bm3d_calls):
    estimate = baselines.run("BM3D", np.random.default_rng(0).poisson(30, (64, 64)))
    assert bm3d_calls == [(pytest.approx(1, abs=0.05), SimpleNamespace(kind="normal"))]
    np.testing.assert_allclose(estimate, 30, rtol=0.01)


@pytest.mark.parametrize(("level", "kind"), [(0.2, "strong"), (30, "normal")])
def test_classic_bm3d_chooses_its_profile_by_the_noise(bm3d_calls, level, kind):
    baselines.run("BM3D-classic", np.random.default_rng(0).poisson(level, (64, 64)))
    ((_, profile),) = bm3d_calls
    assert (profile.kind, profile.nf, profile.gamma) == (kind, 0, 0)


def test_without_bm3d_the_error_names_the_extra(monkeypatch, counts):
    monkeypatch.setitem(sys.modules, "bm3d", None)
    with pytest.raises(ImportError, match="benchmark"):
        baselines.run("BM3D", counts)


@pytest.mark.parametrize(
    ("denoiser", "error", "message"),
    [
        (lambda noisy: noisy[1:], ValueError, "shape"),
        (lambda noisy: noisy * np.nan, ValueError, "NaN"),
        ("bm3d", TypeError, "function"),
    ],
)
def test_a_faulty_denoiser_is_named(counts, denoiser, error, message):
    with pytest.raises(error, match=message):
        baselines.with_anscombe(denoiser, counts)


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_the_transform_refuses_what_is_no_count(value):
    with pytest.raises(ValueError, match="photon counts"):
        baselines.anscombe([1, value])
