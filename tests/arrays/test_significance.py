import numpy as np
import pytest
from scipy import ndimage, stats

import spda_torch
from spda_torch._arrays import significance
from spda_torch._arrays.significance import WINDOWS, residual_significance
from spda_torch._cli.picture import draw_panels, preview_panels

ROWS, COLUMNS = np.mgrid[:120, :131]


def distance(row, column):
    return np.hypot(ROWS - row, COLUMNS - column)


SCENE = 0.2 + 1.5 * (distance(40, 40) < 25) + 30 * np.exp(-(distance(30, 100) ** 2) / 8)


@pytest.mark.parametrize(("found", "expected"), [(3, 0.01), (12, 2.0), (0, 20.0), (900, 1000.0)])
def test_one_pixel_has_the_poisson_tail_times_the_number_of_windows(found, expected):
    law = stats.poisson(expected)
    tail, sign = (law.sf(found - 1), 1) if found > expected else (law.cdf(found), -1)
    sigmas = residual_significance(np.full((1, 1), found), np.full((1, 1), expected))
    assert sigmas.item() == pytest.approx(sign * stats.norm.isf(len(WINDOWS) * tail))


@pytest.mark.parametrize(
    ("brightness", "read_noise"), [(0.01, 0), (0.1, 0), (1, 0), (1000, 0), (0.1, 0.3), (1, 3)]
)
def test_the_truth_is_contradicted_no_more_often_than_a_gaussian_would_be(
    random, monkeypatch, brightness, read_noise
):
    truth = brightness * SCENE
    draws = random.poisson(truth, (12, *truth.shape)) + random.normal(0, read_noise, (12, *truth.shape))
    draws[random.random(draws.shape) < 0.2] = draws[:, 100:110] = np.nan
    sigmas = residual_significance(draws[0], truth)
    np.testing.assert_array_equal(np.isnan(sigmas), np.isnan(draws[0]))
    assert np.nanmax(np.abs(sigmas)) < 5
    # A few images hold too few independent large windows to measure how often those are wrong.
    monkeypatch.setattr(significance, "WINDOWS", (1, 3, 7))
    sizes = [np.abs(residual_significance(draw, truth))[~np.isnan(draw)] for draw in draws]
    for level in (2, 3):
        shares = [np.mean(size > level) for size in sizes]
        assert 0 < np.mean(shares) < 2 * stats.norm.sf(level) + 3 * stats.sem(shares)


@pytest.mark.parametrize(
    ("brightness", "radius", "photons"), [(1, 0.5, 15), (1, 4, 1.5), (0.05, 20, 0.1), (1, 0.5, 1e9)]
)
def test_what_was_missed_lights_up_and_nothing_far_from_it(random, brightness, radius, photons):
    feature = photons * (distance(90, 95) < radius)
    sigmas = residual_significance(random.poisson(brightness * SCENE + feature), brightness * SCENE)
    assert sigmas[90, 95] > 5
    assert np.abs(sigmas[distance(90, 95) > 2 * radius + 3]).max() < 5


def test_what_was_made_up_lights_up_with_the_other_sign_beside_a_hole(random):
    photons = np.where(COLUMNS > 95, np.nan, random.poisson(SCENE))
    sigmas = residual_significance(photons, SCENE + (distance(90, 95) < 10))
    assert sigmas[90, 92] < -5
    assert np.nanmax(np.abs(sigmas[distance(90, 95) > 25])) < 5


def test_the_denoiser_is_quiet_where_a_blur_is_not(random):
    counts = random.poisson(SCENE).astype(float)
    assert np.abs(residual_significance(counts, spda_torch.denoise(counts, "fast"))).max() < 5
    blurred = residual_significance(counts, ndimage.gaussian_filter(counts, 4))
    assert blurred[30, 100] > 10
    assert blurred[distance(30, 100) < 10].min() < -3
    assert np.abs(blurred[distance(30, 100) > 25]).max() < 5


def test_an_estimate_of_nothing_is_contradicted_only_by_a_photon():
    photons = np.zeros((5, 9))
    photons[2, 3] = 1
    np.testing.assert_array_equal(residual_significance(photons, np.zeros((5, 9))), 30 * photons)


def test_tiles_leave_no_seams(random, monkeypatch):
    photons = random.poisson(SCENE + 0.3 * (distance(60, 65) < 30))
    whole = residual_significance(photons, SCENE)
    monkeypatch.setattr(significance, "_TILE_SIDE", 50)
    np.testing.assert_allclose(residual_significance(photons, SCENE), whole)


def test_the_preview_shows_both_images_on_one_scale_and_colours_the_misfit():
    panels = preview_panels(np.array([[25, 100], [np.nan, 400]]), np.full((2, 2), 100.0))
    sheet = np.asarray(draw_panels(panels))
    width = sheet.shape[1] // 3
    centres = sheet[np.ix_([len(sheet) // 4, -len(sheet) // 4], np.arange(6) * width // 2 + width // 4)]
    assert centres[:, :4, 0].tolist() == [[128, 255, 255, 255], [0, 255, 255, 255]]
    blue, white, grey, red = [13, 76, 191], [255] * 3, [178] * 3, [191, 13, 26]
    np.testing.assert_allclose(centres[:, 4:], [[blue, white], [grey, red]], atol=1)


def test_a_missed_point_keeps_its_colour_in_a_shrunken_preview(random):
    expected = np.linspace(0.1, 2, 2700) * np.ones((20, 1))
    photons = random.poisson(expected)
    photons[10, 1000] = 40
    sheet = np.asarray(draw_panels(preview_panels(photons, expected)))
    assert sheet.shape[1] < 3000
    assert (np.abs(sheet - np.array([191, 13, 26])).max(-1) <= 1).sum() == 1
