"""Folds, bands, and the weights that held-out photons choose."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from spda_torch._algorithm.scene.folds import thin
from spda_torch._algorithm.selection.weights import Prior, _on_simplex, choose_weights, memberships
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


@pytest.mark.parametrize(("difference", "expected"), [(0.001, [0.2, 0.8]), (4, [1, 0])])
def test_the_prior_decides_only_where_the_photons_cannot(difference, expected, scene, draw):
    clean, wave = torch.tensor(20 * scene + 5), torch.cos(torch.arange(64.0) / 3).double()
    held = 4 * thin(torch.tensor(draw(clean.numpy())).double()[None], 4, seed=0)
    candidates = [each.expand_as(held) for each in (clean, clean + difference * wave)]
    ones = torch.ones_like(held)
    weights = choose_weights(candidates, held, ones[:, 0], ones[:, None], False, prior=Prior(7, last=0.6))
    np.testing.assert_allclose(weights[0, 0], expected, atol=0.08)


@pytest.mark.parametrize("lit", [200, 60])
def test_the_typical_rate_ignores_empty_sky_and_a_photon_itself(lit, draw):
    clean = np.zeros((200, 200))
    clean[:lit] = 0.3
    assert float(typical_rate(torch.tensor(draw(clean)).float()[None], False)) == pytest.approx(0.3, rel=0.08)


def test_bands_share_out_every_pixel():
    torch.testing.assert_close(memberships(torch.logspace(-6, 6, 50)[None]).sum(1), torch.ones(1, 50))


@pytest.mark.parametrize("peak", [3, 1e6])
def test_weights_suit_any_range_and_do_not_depend_on_the_batch(peak, scene, draw):
    clean = torch.tensor(peak * scene[:61, :59]).float().expand(3, 1, -1, -1)
    held_out = torch.tensor(draw(clean.numpy())).float()
    wave, ones = peak**0.5 * torch.cos(torch.arange(59.0) / 3), torch.ones_like(clean)
    candidates = [clean + 3 * wave, clean - wave, 3 * peak * ones]
    weights = choose_weights(candidates, held_out, ones[:, 0], ones[:, None], False)
    np.testing.assert_allclose(weights[:, 0], [[0.25, 0.75, 0]] * 3, atol=0.03)
    alone = choose_weights([c[1:2] for c in candidates], held_out[1:2], ones[:1, 0], ones[:1, None], False)
    assert torch.equal(alone[0], weights[1])
