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


def test_bm3d_is_told_the_true_noise_level(monkeypatch):
    ratios = []

    def flatten(noisy, sigma):
        ratios.append(noisy.std() / sigma)
        return np.full_like(noisy, noisy.mean())

    monkeypatch.setitem(sys.modules, "bm3d", SimpleNamespace(bm3d=flatten))
    estimate = baselines.run("BM3D", np.random.default_rng(0).poisson(30, (64, 64)))
    assert ratios == [pytest.approx(1, abs=0.05)]
    np.testing.assert_allclose(estimate, 30, rtol=0.01)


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
