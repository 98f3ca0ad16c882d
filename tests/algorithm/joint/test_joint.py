"""Cubes: the gain from their planes, and what must survive along the axis."""

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates
from skimage import data

from spda_torch import PRESETS, denoise, denoise_detailed
from spda_torch._algorithm.joint import alone, restore_jointly
from spda_torch._algorithm.joint.cube import Cube
from spda_torch._algorithm.options import Options
from spda_torch._algorithm.sources.transients import set_transients_aside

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


@pytest.mark.parametrize("peak", [30, 300])
@pytest.mark.parametrize("kind", ["colour", "zoom"])
def test_a_bright_cube_is_better_than_its_planes_alone(kind, peak, draw):
    cup = np.moveaxis(data.coffee()[60:316:4, 160:416:4] / 255, -1, 0)
    zoom = [
        map_coordinates(CAMERA, [60 + (Y - 24) * k, 75 + (X - 24) * k], order=1) for k in (1.6, 1.7, 1.8, 1.9)
    ]
    clean = peak * (cup if kind == "colour" else np.stack(zoom))
    counts = draw(clean)
    assert decibels_gained(jointly(counts), denoise(counts, "fast"), clean) > 0.6


@pytest.mark.parametrize(("spots", "photons", "step"), [(12, 150, 1.5), (5, 150, 2.5), (6, 1500, 2)])
def test_spots_that_wander_are_as_good_as_in_each_frame_alone(spots, photons, step, draw):
    random = np.random.default_rng(1)
    paths = 48 * random.random((spots, 2)) + random.normal(0, step, (6, spots, 2)).cumsum(0)
    clean = 0.5 + np.stack([sum(spot(*place, photons, 1.3) for place in places) for places in paths])
    counts = draw(clean)
    result = denoise_detailed(counts, "fast", joint_axis=0)
    assert result.scales["each plane alone"] > 0.3
    assert decibels_gained(result.estimate, denoise(counts, "fast"), clean) > -0.1


def test_planes_alone_do_not_depend_on_their_batches(draw, monkeypatch):
    exposure = torch.tensor([1.0, 30, 0.2]).view(-1, 1, 1).expand(-1, *PICTURE.shape)
    counts = torch.tensor(draw(exposure.numpy() * PICTURE)).float()
    whole = alone.each_alone(counts, exposure, PRESETS["fast"], None, Options())[0]
    monkeypatch.setattr(alone, "_BATCH_PIXELS", 2 * PICTURE.size)
    shares = []
    parts, fits = alone.each_alone(counts, exposure, PRESETS["fast"], None, Options(advance=shares.append))
    torch.testing.assert_close(parts, whole, rtol=1e-4, atol=1e-6)
    assert len(fits) == 3
    assert sum(shares) == pytest.approx(1)


def test_a_drifting_picture_gains_on_its_frames(draw):
    clean = np.stack([CAMERA[15 + 2 * t : 79 + 2 * t, 35 + 3 * t : 99 + 3 * t] for t in range(10)])
    counts = draw(clean)
    assert decibels_gained(jointly(counts), denoise(counts, "fast"), clean) > 2


def test_a_flash_stays_in_its_plane_and_a_moving_spot_leaves_no_trail(draw):
    moving = np.stack([spot(38, 6 + 4 * t, 120) for t in range(9)])
    clean = PICTURE + moving
    clean[4] += spot(12, 30, 150)
    counts, near = draw(clean), np.hypot(Y - 12, X - 30) < 5
    extra = jointly(counts) - PICTURE
    flash = extra[:, near].sum(1)
    assert flash[4] > 0.8 * (counts[4] - PICTURE)[near].sum()  # its own photons vary by a tenth
    assert np.abs(flash[[3, 5]]).max() < 0.15 * 150
    assert extra[moving > 2].sum() > 0.85 * moving[moving > 2].sum()
    assert abs(extra[(moving < 0.05) & (moving.max(0) > 2)].mean()) < 0.15


def set_aside(counts):
    cube = Cube.of(torch.tensor(counts).float(), None)
    return set_transients_aside(cube.counts, None, cube.levels)[1].numpy()


@pytest.mark.parametrize(
    ("planes", "plane", "row", "sigma", "background"),
    [(3, 0, 1, 1, 1), (4, 3, 20, 3.5, 0.1), (9, 4, 14, 4, 1), (9, 8, 14, 2, 5)],
)
def test_a_flash_of_any_width_keeps_its_photons_and_is_smooth(planes, plane, row, sigma, background, draw):
    scene, flash = np.stack([background * PICTURE / PICTURE.mean()] * planes), spot(row, 30, 1, sigma)
    flash /= flash.sum()
    counts = draw(scene)
    counts[plane] += np.random.default_rng(1).multinomial(150, flash.ravel()).reshape(flash.shape)
    near = np.hypot(Y - row, X - 30) < 3 * sigma
    extra, flash = (jointly(counts) - scene)[:, near] / 150, flash[near]
    assert extra[plane].sum() == pytest.approx(1, abs=0.3)
    assert np.abs(np.delete(extra, plane, 0) @ flash).max() < 0.15 * flash @ flash
    assert np.linalg.norm(extra[plane] - flash) < 0.6 * np.linalg.norm(flash)


def test_a_particle_with_a_line_of_its_own_is_set_aside_whole(draw):
    particle = np.hypot(Y - 30, X - 12) < 4
    clean = np.stack([0.1 * PICTURE] * 12)
    clean[2] *= 20
    clean[7] += 6 * particle
    counts = draw(clean)
    brief = set_aside(counts)
    assert brief[7].sum() == pytest.approx(counts[7, particle].sum(), rel=0.1)
    assert brief.sum() == pytest.approx(brief[7].sum())


@pytest.mark.parametrize("planes", [4, 16])
@pytest.mark.parametrize("peak", [0.02, 0.5, 20])
def test_neither_noise_nor_a_quick_decay_is_a_transient(planes, peak, draw):
    lifetimes = np.where(np.hypot(Y - 24, X - 23) < 14, 2, 5)
    assert not set_aside(draw(np.stack([peak * PICTURE] * planes))).any()
    assert not set_aside(draw(peak * PICTURE * np.exp(-np.arange(planes)[:, None, None] / lifetimes))).any()


def mean_plane(cube, pixels):
    return np.average(np.arange(len(cube)), weights=cube[:, pixels].sum(1))


@pytest.mark.parametrize("kind", ["lifetimes", "materials"])
def test_a_region_keeps_its_profile_and_is_pulled_little_beside_its_border(kind, draw):
    axis = np.arange(12.0)[:, None, None]
    left, right = (
        np.exp(-axis / k) if kind == "lifetimes" else 0.1 + np.exp(-((axis - 1.5 * k) ** 2) / 2)
        for k in (2, 5)
    )
    clean = (0.5 + PICTURE) * np.where(X < 24, left, right)
    counts = draw(clean)
    estimate = jointly(counts)
    # A region's own photons say where its mean lies, and the bounds are four deviations of what is left.
    for region, bound in ((X < 20, 0.1), (X > 24, 0.02)):  # the left one is the fainter
        assert mean_plane(estimate, region) == pytest.approx(mean_plane(counts, region), rel=bound)
    for strip, own, other in ((abs(X - 21) <= 1, X < 24, X >= 24), (abs(X - 26) <= 1, X >= 24, X < 24)):
        pull = mean_plane(estimate, strip) - mean_plane(clean, own)
        assert pull / (mean_plane(clean, other) - mean_plane(clean, own)) < 0.3


def test_a_gradual_change_of_lifetime_gets_no_borders(draw):
    clean = 4 * (0.5 + PICTURE) * np.exp(-np.arange(12)[:, None, None] / (2 + X / 16))
    estimate = jointly(draw(clean))
    found = np.tensordot(np.arange(12), estimate, 1) / estimate.sum(0)
    # A border from top to bottom would be 2 % of the pixels.
    assert np.quantile(np.abs(np.diff(found)), 0.99) < 0.25 * (found[:, -1].mean() - found[:, 0].mean())


def test_the_dark_sky_keeps_its_own_spectrum_beside_a_bright_shell(draw):
    shell, axis = np.exp(-(((np.hypot(Y - 24, X - 24) - 9) / 2.5) ** 2)), np.arange(16)[:, None, None]
    clean = shell * np.exp(-axis / 3) + 0.008
    sky = shell < 1e-4
    assert mean_plane(jointly(draw(clean)), sky) == pytest.approx(7.5, rel=0.15)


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


def test_a_hot_pixel_is_not_spread_by_sharpening(draw):
    counts = draw(np.stack([3 * PICTURE] * 4))
    counts[1, 20, 20] = 3000
    line = torch.tensor([1.0, 4, 6, 4, 1]) / 16
    row = jointly(counts, psf=line.outer(line)[None])[1, 20, 19:22]
    np.testing.assert_allclose(row, [0, 3000, 0], atol=5)


def test_a_recipe_serves_a_cube_of_another_shape(draw):
    recipe = jointly(draw(np.stack([PICTURE.T] * 6), seed=1), shared=True)[2]
    clean = np.stack([PICTURE[:40]] * 7)
    counts = draw(clean)
    assert decibels_gained(jointly(counts, recipe=recipe), denoise(counts, "fast"), clean) > 2


def test_a_cell_that_doubles_its_brightness_does_so_in_the_right_frame(draw):
    cells = [np.hypot(Y - row, X - column) <= 6 for row in (11, 36) for column in (11, 36)]
    onsets, time = (4, 8, 12, 16), np.arange(20)[:, None, None]
    pairs = list(zip(onsets, cells, strict=True))
    clean = 0.3 + sum(cell * (1.5 + 1.5 * (time >= t) * np.exp(-abs(time - t) / 5)) for t, cell in pairs)
    excess = np.mean([jointly(counts) - counts for counts in draw(np.stack([clean] * 3))], 0)
    # Against the counts, since their own noise is a twentieth of the jump.
    early, kept = np.mean([excess[t - 1 : t + 1, cell].mean(1) for t, cell in pairs], 0) / 1.5
    assert early < 0.08
    assert kept > -0.1


def test_a_cell_under_a_mask_in_one_frame_is_taken_from_the_others(draw):
    cell, exposure = np.hypot(Y - 24, X - 24) <= 6, np.ones((6, *Y.shape))
    exposure[3, 15:34] = 0
    clean = (0.5 + 4 * cell) * np.linspace(2, 1, 6)[:, None, None]
    estimate = jointly(draw(clean * exposure), exposure)
    np.testing.assert_allclose(estimate[:, cell].mean(1), clean[:, cell].mean(1), rtol=0.2)
