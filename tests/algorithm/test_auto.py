"""The automatic method: folds, weights, the choice of scales, and chains of filters."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from spda_torch import AutoSettings, Settings, WienerStep, denoise_detailed
from spda_torch._algorithm.auto.candidates import candidates
from spda_torch._algorithm.auto.folds import thin
from spda_torch._algorithm.auto.weights import _on_simplex, choose_weights, memberships
from spda_torch._algorithm.spda.scale import Options
from spda_torch._numerics.resampling import typical_rate


@pytest.mark.parametrize("fractional", [False, True])
def test_folds_sum_to_the_counts_and_are_uncorrelated(fractional):
    random = np.random.default_rng(1)
    counts = random.gamma(3, 1, (200, 200)) if fractional else random.poisson(3, (200, 200))
    folds = thin(torch.tensor(counts, dtype=torch.float32)[None], 4, seed=0)[0].numpy()
    np.testing.assert_allclose(folds.sum(0), counts, atol=1e-5)
    np.testing.assert_allclose(np.cov(folds.reshape(4, -1)), 0.75 * np.eye(4), atol=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_weights_match_a_general_optimiser(seed):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(30, 5))
    gram, target = columns.T @ columns, columns.T @ random.normal(size=30)
    expected = minimize(
        lambda w: w @ gram @ w - 2 * target @ w,
        np.full(5, 0.2),
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    ).x
    np.testing.assert_allclose(_on_simplex(np.column_stack([gram, target])), expected, atol=0.02)


def test_held_out_photons_find_the_mix_that_is_the_truth(scene, draw):
    clean, wave = torch.tensor(20 * scene), torch.cos(torch.arange(64.0) / 3).double()
    counts = torch.tensor(draw(clean.numpy())).double()[None]
    held = 4 * thin(counts, 4, seed=0)
    overfitted = (counts - held[0] / 4) * 4 / 3
    biased = [(clean + share * wave).expand(4, -1, -1) for share in (3, -1)]
    candidates, ones = [stack[None] for stack in (*biased, overfitted)], torch.ones_like(counts)
    weights = choose_weights(candidates, held, ones, torch.ones_like(held)[:, None], False, False)
    np.testing.assert_allclose(weights[0, 0], [0.25, 0.75, 0], atol=0.04)


@pytest.mark.parametrize("lit", [200, 60])
def test_the_typical_rate_ignores_empty_sky_and_a_photon_itself(lit, draw):
    clean = np.zeros((200, 200))
    clean[:lit] = 0.3
    assert float(typical_rate(torch.tensor(draw(clean)).float()[None], False)) == pytest.approx(0.3, rel=0.08)


def test_bands_share_out_every_pixel():
    torch.testing.assert_close(memberships(torch.logspace(-6, 6, 50)[None]).sum(1), torch.ones(1, 50))


def test_the_reported_gain_is_a_little_under_the_true_one(scene, draw, run):
    clean = 2 * np.tile(scene, (2, 2))
    estimate, fit = run(draw(clean), "fast")
    true = (clean * np.log(estimate / clean.mean()) - estimate + clean.mean()).sum() / clean.sum()
    assert 0.85 * true < fit.held_out_gain < true  # the runs that it scores lack a quarter of the photons
    assert sum(fit.scales.values()) == pytest.approx(1)


def test_fewer_photons_choose_coarser_scales(scene, draw, run):
    fine = [
        run(draw(peak * np.tile(scene, (2, 2))), "fast")[1].scales.get("bin 1, patch 8", 0)
        for peak in (0.2, 50)
    ]
    assert fine[0] < 0.3 < 0.6 < fine[1]


@pytest.mark.parametrize("level", [0.05, 1])
def test_flat_noise_stays_flat(level, draw, run):
    counts = draw(np.full((96, 96), level))
    estimate, fit = run(counts, "auto")
    assert fit.scales == {"flat": 1}
    np.testing.assert_allclose(estimate, counts.mean(), rtol=1e-3)


@pytest.mark.parametrize("preset", ["auto", "paper-binned"])
@pytest.mark.parametrize("peak", [0.012, 3])
def test_flux_is_that_of_the_counts(preset, peak, scene, draw, run):
    counts = draw(peak * scene[:37, :34])
    assert run(counts, preset)[0].sum() == pytest.approx(counts.sum(), rel=1e-4)


@pytest.mark.parametrize("peak", [1e3, 1e6])
def test_bright_images_are_no_worse_than_their_counts(peak, scene, draw, run):
    clean = peak * scene * np.random.default_rng(2).uniform(0.8, 1, scene.shape)
    counts = draw(clean)
    assert np.mean((run(counts, "auto")[0] - clean) ** 2) <= 1.002 * np.mean((counts - clean) ** 2)


def test_a_scale_is_tried_only_on_the_images_in_its_range_of_rates(scene, draw):
    scale = Settings(patch_size=8, group_size=16, rounds=1, passes=1, stride=2, least_rate=2, most_rate=12)
    settings = AutoSettings(scales=(scale,), blurs=(0, 2), rerun=True)
    stack = np.stack([draw(peak * scene) for peak in (1, 8, 30)])
    result = denoise_detailed(stack, settings)
    assert [scale.label in fit.scales for fit in result.fits] == [False, True, False]
    np.testing.assert_allclose(result.estimate[1], denoise_detailed(stack[1], settings).estimate, rtol=1e-4)


@pytest.mark.parametrize("guided", [False, True])
def test_only_a_guided_scale_groups_its_patches_by_the_estimate_before_it(guided, scene, draw):
    scale = Settings(patch_size=8, group_size=19, rounds=0, passes=1, guided=guided)
    candidate = candidates(AutoSettings(scales=(scale,)), None)[0]
    counts, ramp = torch.tensor(draw(2 * scene)).float()[None, None], torch.arange(64.0).expand(1, 1, 64, 64)
    groups = candidate.try_out(counts, None, ramp, Options(history=True)).fits[0].groups
    # On a ramp, the 57 patches of a column are all alike, and make three whole groups.
    assert all(len(column.unique()) == 3 for column in groups.T) == guided


def test_the_seed_decides_the_result(scene, draw, run):
    first, again, other = (run(draw(scene), "fast", seed=seed)[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def _filtered_by(*chains, **changes):
    return AutoSettings(scales=(), blurs=(1, 3), filters=chains, sources=False, **changes)


SMALL, LARGE = (WienerStep(patch_size=size, group_size=16, reach=12, strength=0.6) for size in (5, 10))


def test_each_chain_takes_its_fixed_share_of_what_is_left(scene, draw, run):
    counts = draw(3 * scene + 1)
    small, large, neither = (run(counts, _filtered_by(*chains))[0] for chains in ([[SMALL]], [[LARGE]], []))
    mixed = run(counts, _filtered_by([SMALL], [LARGE], filter_share=0.6))[0]
    np.testing.assert_allclose(mixed, 0.6 * small + 0.24 * large + 0.16 * neither, rtol=2e-3)


@pytest.mark.parametrize(("peak", "tried"), [(3, False), (30, True)])
def test_a_chain_is_tried_only_on_images_that_are_bright_enough(peak, tried, scene, draw, run):
    counts, chains = draw(peak * scene), ([replace(step, least_rate=5)] for step in (SMALL, LARGE))
    unfiltered = np.allclose(run(counts, _filtered_by(*chains))[0], run(counts, _filtered_by())[0], rtol=1e-4)
    assert unfiltered != tried


@pytest.mark.parametrize("peak", [0.3, 3])
def test_progress_adds_up_to_the_whole(peak, scene, draw, run):
    shares = []
    run(draw(peak * scene[:40, :40]), "auto", advance=shares.append)
    assert sum(shares) == pytest.approx(1)
    assert max(shares) < 0.4
