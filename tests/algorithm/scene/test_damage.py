"""Holes and very bright pixels, in a picture with edges and a wide range."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from skimage import data

from spda_torch import PRESETS, SPDA, denoise
from spda_torch._algorithm.scene.spikes import find_spikes
from spda_torch._numerics.resampling import match_flux

pytestmark = pytest.mark.filterwarnings("ignore::spda_torch.DataWarning")

PICTURE = data.camera()[40:424:6, 60:444:6] / 255 + 0.02
Y, X = np.indices(PICTURE.shape)
PAPER = replace(PRESETS["paper"], rounds=2, passes=1, iterations=2)
HOLES = {
    "gap": abs(X - 30) <= 8,
    "stop": np.hypot(Y - 25, X - 32) < 9,
    "field": np.hypot(Y - 32, X - 32) > 29,
}


def rmse(estimate, clean, where):
    return np.sqrt(np.mean((estimate - clean)[where] ** 2))


@pytest.mark.parametrize(
    ("preset", "hole", "peak"),
    [
        ("fast", "gap", 300),
        ("fast", "stop", 5000),
        ("auto", "field", 4),
        (PAPER, "stop", 30),
        ("fitted", "gap", 300),
    ],
    ids=lambda value: "paper" if value is PAPER else None,
)
def test_a_hole_costs_the_observed_pixels_little_and_is_filled_within_their_range(preset, hole, peak, draw):
    clean, mask = peak * PICTURE, HOLES[hole]
    counts = torch.from_numpy(draw(clean))
    if preset == "fitted":
        layer = SPDA("fast").fit(draw(clean.T, seed=1))
        whole, masked = layer(counts).numpy(), layer(counts, mask=mask).numpy()
    else:
        whole, masked = denoise(counts, preset).numpy(), denoise(counts, preset, mask=mask).numpy()
    assert rmse(masked, clean, ~mask) < 1.2 * rmse(whole, clean, ~mask)
    assert masked[~mask].min() <= masked[mask].min() <= masked[mask].max() <= masked[~mask].max()


@pytest.mark.parametrize("preset", ["fast", "paper-binned"])
@pytest.mark.parametrize(("place", "value"), [(np.s_[20, 40], 40), ((np.r_[10:22], np.r_[30:42]), 4095)])
def test_a_hot_pixel_or_a_cosmic_ray_keeps_its_counts_to_itself(preset, place, value, draw):
    counts = draw(PICTURE)
    sound, spikes = denoise(counts, preset), np.zeros(PICTURE.shape, bool)
    counts[place], spikes[place] = value, True
    estimate = denoise(counts, preset)
    np.testing.assert_allclose(estimate[spikes], value, atol=1)
    assert estimate[~spikes].max() < 1.3 * sound.max()
    assert rmse(estimate, PICTURE, ~spikes) < 1.1 * rmse(sound, PICTURE, ~spikes)


@pytest.mark.parametrize("preset", ["fast", "paper-binned"])
@pytest.mark.parametrize("glare", [65535.0 * (X < 5), 1e8 * np.exp(-((Y - 30) ** 2 + (X - 6) ** 2) / 8)])
def test_glare_keeps_its_counts_and_changes_neither_level_nor_smoothness_elsewhere(preset, glare, draw):
    counts, far, bright = draw(2 * PICTURE), X > 26, glare > 1e4
    sound, estimate = denoise(counts, preset), denoise(counts + draw(glare), preset)
    assert estimate[far].mean() == pytest.approx(sound[far].mean(), rel=0.02)
    assert rmse(estimate, 2 * PICTURE, far) < 1.15 * rmse(sound, 2 * PICTURE, far)
    np.testing.assert_allclose(estimate[bright], glare[bright], rtol=0.06)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_large_bright_object_is_denoised_too(fitted, draw):
    disc = np.hypot(Y - 24, X - 24) < 15
    clean = np.where(disc, 100, 0.05)
    layer = SPDA("fast").fit(draw(clean, seed=1)) if fitted else SPDA("fast")
    estimate = layer(torch.from_numpy(draw(clean))).numpy()
    assert rmse(estimate, clean, disc) < 7.5  # the counts have 10
    assert rmse(estimate, clean, ~disc) < 0.02


def test_a_fill_takes_nothing_from_the_rim_of_another_hole(draw):
    radius = np.hypot(Y - 32, X - 32)
    mask, clean = (radius > 26) | (radius < 5), np.where(radius < 12, 40, 0.5)
    mask[:, 31:33] = True  # which joins the two holes
    assert denoise(draw(clean), "fast", mask=mask)[(radius > 28) & (abs(X - 32) > 12)].max() < 1


@pytest.mark.parametrize("level", [0.05, 1, 3, 10, 1000])
def test_neither_noise_nor_sharp_stars_are_spikes(level, draw):
    y, x = np.indices((200, 200))
    stars = 300 * np.exp(-((y % 20.3 - 10) ** 2 + (x % 20.3 - 10) ** 2) / (2 * 0.8**2))
    assert not find_spikes(torch.tensor(draw(level + stars)).float()[None], None).any()


def test_flux_is_restored_where_it_is_missing_and_not_everywhere(draw):
    clean = np.tile(20 * PICTURE, (2, 3))
    spoilt = clean.copy()
    spoilt[:48, :48] *= 0.7
    rate, counts = (torch.tensor(image).float()[None] for image in (spoilt, draw(clean)))
    mended = match_flux(rate, counts, None)[0].numpy()
    assert mended[:48, :48].sum() == pytest.approx(clean[:48, :48].sum(), rel=0.05)
    np.testing.assert_allclose(mended[:, 100:], clean[:, 100:], rtol=0.01)
