"""Compact sources are found and kept, and nothing else is taken for one."""

import numpy as np
import pytest
import torch

from spda_torch._algorithm.sources.gaussians import find_sources

Y, X = np.mgrid[:96, :96]


def gaussian(row, column, sigma, photons):
    return photons / (2 * np.pi * sigma**2) * np.exp(-((Y - row) ** 2 + (X - column) ** 2) / (2 * sigma**2))


def count_sources(counts):
    sources = find_sources(torch.tensor(counts, dtype=torch.float32)[None], None)
    return 0 if sources is None else int(sources.number)


@pytest.mark.parametrize("background", [0.02, 1])
@pytest.mark.parametrize("sigma", [0.7, 2])
def test_sources_keep_their_flux_and_peak(sigma, background, draw, run):
    sources = [(24.3, 30.6, sigma, 100), (70.5, 60.1, sigma, 5000), (2.2, 80.4, sigma, 400)]
    clean = sum(gaussian(*source) for source in sources)
    counts = draw(clean + background)
    estimate, fit = run(counts, "fast")
    assert fit.sources == 3
    for row, column, *_ in sources:
        inside = np.hypot(Y - row, X - column) <= 3 * sigma
        found = estimate[inside] - background
        assert found.sum() == pytest.approx((counts[inside] - background).sum(), rel=0.1)
        assert found.max() > 0.7 * clean[inside].max()


def test_a_close_pair_is_two_sources(draw):
    assert count_sources(draw(0.1 + gaussian(40, 40, 1.2, 300) + gaussian(43, 46, 1.2, 200))) == 2


@pytest.mark.parametrize("peak", [1, 2, 4, 100])
def test_lines_are_not_beaded(peak, draw):
    lines = sum(np.exp(-0.5 * ((X - column - 0.05 * Y) / 1.2) ** 2) for column in (15, 45, 75))
    assert count_sources(draw(peak * (lines + 0.004))) == 0


def test_a_chance_cluster_on_a_faint_ridge_is_no_source(draw):
    ridge = 0.025 + 0.45 * np.exp(-0.5 * ((0.8 * X + 0.6 * Y - 67) / 3) ** 2)
    assert not any(count_sources(draw(ridge, seed)) for seed in range(60))


def test_a_crowd_of_spots_is_left_to_the_patches(draw):
    spots = np.hypot(Y % 20 - 10, X % 20 - 10) < 3.5
    assert count_sources(draw(np.where(spots, 4, 0.9))) == 0
