"""The automatic method: the choice of scales, and chains of filters."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from spda_torch import PRESETS, AutoSettings, Settings, WienerStep, denoise_detailed
from spda_torch._algorithm.auto.candidates import candidates
from spda_torch._algorithm.options import Options


def test_the_reported_gain_is_a_little_under_the_true_one(scene, draw, run):
    clean = 2 * np.tile(scene, (2, 2))
    estimate, fit = run(draw(clean), "fast")
    true = (clean * np.log(estimate / clean.mean()) - estimate + clean.mean()).sum() / clean.sum()
    assert 0.85 * true < fit.held_out_gain < true  # the runs that it scores lack a quarter of the photons
    assert sum(fit.scales.values()) == pytest.approx(1)


def test_fewer_photons_choose_coarser_scales(scene, draw, run):
    patches_alone = replace(PRESETS["fast"], network=False, smooth_dark=False)
    fine = [
        run(draw(peak * np.tile(scene, (2, 2))), patches_alone)[1].scales.get("bin 1, patch 8", 0)
        for peak in (0.2, 50)
    ]
    assert fine[0] < 0.3 < 0.6 < fine[1]


@pytest.mark.parametrize("level", [0.05, 1])
def test_flat_noise_stays_flat(level, draw, run):
    counts = draw(np.full((96, 96), level))
    estimate, fit = run(counts, "auto")
    assert fit.scales == {"network": 1}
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
    groups = candidate.estimate(counts, None, ramp, Options(history=True)).fits[0].groups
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


def test_only_the_first_chain_is_trusted_untried(scene, draw, run):
    counts, unsuited = draw(3 * scene + 1), [replace(LARGE, least_rate=50)]
    harmful = [replace(SMALL, strength=0.001, group_size=40)]  # it passes the noise
    chains = ([harmful], [harmful, unsuited], [unsuited, harmful])
    alone, first, second = (run(counts, _filtered_by(*each))[0] for each in chains)
    np.testing.assert_allclose(first, alone, rtol=1e-4)
    assert np.std(second - 3 * scene) < 0.7 * np.std(first - 3 * scene)


@pytest.mark.parametrize("peak", [0.3, 3])
def test_progress_adds_up_to_the_whole(peak, scene, draw, run):
    shares = []
    run(draw(peak * scene[:40, :40]), "auto", advance=shares.append)
    assert sum(shares) == pytest.approx(1)
    assert max(shares) < 0.4
