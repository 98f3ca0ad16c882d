"""Cubes: the gain from their planes, and what must survive along the axis."""

import numpy as np
import pytest
import torch
from skimage import data

from spda_torch import PRESETS, denoise
from spda_torch._algorithm.joint import restore_jointly
from spda_torch._algorithm.spda.scale import Options

CAMERA = data.camera()[::3, ::3] / 255 + 0.02
PICTURE = CAMERA[20:68, 50:98]
Y, X = np.indices(PICTURE.shape)


def jointly(counts, exposure=None, recipe=None, **options):
    exposure = None if exposure is None else torch.tensor(exposure).float()
    found = restore_jointly(
        torch.tensor(counts).float(), exposure, PRESETS["fast"], None, Options(**options), recipe
    )
    return found if options.get("shared") else found[0].numpy()


def decibels_gained(estimate, other, clean):
    return 10 * np.log10(np.mean((other - clean) ** 2) / np.mean((estimate - clean) ** 2))


def spot(row, column, photons, sigma=1.5):
    return photons / (2 * np.pi * sigma**2) * np.exp(-((Y - row) ** 2 + (X - column) ** 2) / (2 * sigma**2))


def test_a_bleaching_movie_gains_much_and_each_frame_keeps_its_flux(draw):
    clean = 2 * PICTURE * np.exp(-np.arange(8) / 5)[:, None, None]
    clean[3] = 0
    counts, shares = draw(clean), []
    estimate = jointly(counts, advance=shares.append)
    np.testing.assert_allclose(estimate.sum((1, 2)), counts.sum((1, 2)), rtol=1e-4)
    assert decibels_gained(estimate, denoise(counts, "fast"), clean) > 2.5
    assert sum(shares) == pytest.approx(1)


def test_a_drifting_picture_gains_on_its_frames(draw):
    clean = np.stack([CAMERA[15 + 2 * t : 79 + 2 * t, 35 + 3 * t : 99 + 3 * t] for t in range(10)])
    counts = draw(clean)
    assert decibels_gained(jointly(counts), denoise(counts, "fast"), clean) > 2


def test_a_flash_stays_in_its_plane_and_a_moving_spot_leaves_no_trail(draw):
    moving = np.stack([spot(38, 6 + 4 * t, 120) for t in range(9)])
    clean = PICTURE + moving
    clean[4] += spot(12, 30, 150)
    extra = jointly(draw(clean)) - PICTURE
    flash = extra[:, np.hypot(Y - 12, X - 30) < 5].sum(1)
    assert flash[4] > 0.8 * 150
    assert np.abs(flash[[3, 5]]).max() < 0.1 * 150
    assert extra[moving > 2].sum() > 0.85 * moving[moving > 2].sum()
    assert abs(extra[(moving < 0.05) & (moving.max(0) > 2)].mean()) < 0.15


@pytest.mark.parametrize("kind", ["lifetimes", "materials"])
def test_a_region_is_not_pulled_towards_its_neighbour(kind, draw):
    axis = np.arange(12.0)[:, None, None]
    left, right = (
        np.exp(-axis / k) if kind == "lifetimes" else 0.1 + np.exp(-((axis - 1.5 * k) ** 2) / 2)
        for k in (2, 5)
    )
    clean = (0.5 + PICTURE) * np.where(X < 24, left, right)
    estimate = jointly(draw(clean))
    for region in (X < 21, X >= 27):
        found, true = (np.average(axis.ravel(), weights=cube[:, region].sum(1)) for cube in (estimate, clean))
        assert found == pytest.approx(true, rel=0.06)


def test_unrelated_planes_are_denoised_alone_and_a_cut_costs_nothing(draw):
    scenes = 3 * np.stack([PICTURE, CAMERA[110:158, 90:138], CAMERA[70:118, 10:58].T])
    counts = draw(scenes)
    np.testing.assert_allclose(jointly(counts), denoise(counts, "fast"), rtol=1e-4)
    clean = scenes[[0, 0, 0, 2, 2, 2]]
    counts = draw(clean)
    assert decibels_gained(jointly(counts)[2:4], denoise(counts[2:4], "fast"), clean[2:4]) > 0.5


@pytest.mark.parametrize("shape", [(1, 20, 20), (2, 20, 20), (6, 1, 7), (5, 3, 3)])
@pytest.mark.parametrize("peak", [0, 5])
def test_short_axes_and_tiny_or_empty_planes_keep_their_flux(shape, peak, draw):
    counts = draw(np.broadcast_to(peak * PICTURE[: shape[1], : shape[2]], shape))
    np.testing.assert_allclose(jointly(counts).sum((1, 2)), counts.sum((1, 2)), rtol=1e-4, atol=1e-6)


def test_exposure_holes_and_lost_planes_are_made_up(draw):
    exposure = np.linspace(0.4, 1.6, 6)[:, None, None] * (0.5 + X / 48) * (abs(Y - 30) > 2)
    exposure[2] = 0
    estimate = jointly(draw(4 * PICTURE * exposure), exposure)
    errors = np.sqrt(np.mean((estimate / 4 - PICTURE) ** 2, (1, 2)))
    assert errors.max() < 0.1


def test_a_recipe_serves_a_cube_of_another_shape(draw):
    recipe = jointly(draw(np.stack([PICTURE.T] * 6), seed=1), shared=True)[2]
    clean = np.stack([PICTURE[:40]] * 7)
    counts = draw(clean)
    assert decibels_gained(jointly(counts, recipe=recipe), denoise(counts, "fast"), clean) > 2
