from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.overrides import TorchFunctionMode

from spda_torch._algorithm.options import Options
from spda_torch._algorithm.outcome import Trials
from spda_torch._algorithm.pipeline import restore
from spda_torch._algorithm.presets import PRESETS
from spda_torch._algorithm.psf.refining import refine
from spda_torch._algorithm.psf.sharpening import choose_steps, deconvolve
from spda_torch._algorithm.settings import Settings
from spda_torch._algorithm.sources.stars import find_stars
from spda_torch._numerics.optics import Optics

Y, X = np.mgrid[:64, :64]
QUICK = replace(PRESETS["fast"], scales=())
PAPER = Settings(patch_size=8, stride=3, rounds=0, passes=1, cardinality=1)


def gaussian(sigma, row=0, column=0):
    y, x = np.mgrid[-10:11, -10:11]
    kernel = np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * sigma**2))
    return kernel / kernel.sum()


PSF = gaussian(1.6)
COMET = 0.6 * gaussian(1.0) + 0.4 * gaussian(1.5, 2, 4)


def batch(*arrays):
    return torch.tensor(np.stack(arrays), dtype=torch.float32)


def blurred(scene, psf=PSF):
    return ndimage.convolve(np.asarray(scene, float), psf, mode="reflect")


def star(row, column, photons, sigma=1.6):
    return photons / (2 * np.pi * sigma**2) * np.exp(-((Y - row) ** 2 + (X - column) ** 2) / (2 * sigma**2))


def unblur(counts, psf=PSF, settings=QUICK, exposure=None, recipe=None):
    options = Options(psf=None if psf is None else batch(psf))
    exposure = None if exposure is None else batch(exposure)
    return restore(batch(counts), exposure, settings, None, options, recipe)[0][0].numpy()


def error(estimate, truth):
    return np.mean((np.asarray(estimate) - truth) ** 2)


def measure(image, row, column, radius):
    """Return the flux in an aperture, and how far its centroid is from the aperture's."""
    inside = image * (np.hypot(Y - row, X - column) <= radius)
    return inside.sum(), np.hypot(*(np.array(ndimage.center_of_mass(inside)) - (row, column)))


@pytest.mark.parametrize("settings", [QUICK, PAPER], ids=["auto", "paper"])
def test_the_scene_is_sharper_and_predicts_the_photons(settings, scene, draw):
    counts = draw(blurred(20 * scene, COMET))
    estimate = unblur(counts, COMET, settings)
    assert error(estimate, 20 * scene) < 0.75 * error(unblur(counts, None, settings), 20 * scene)
    assert estimate.min() >= 0
    assert blurred(estimate, COMET).sum() == pytest.approx(counts.sum(), rel=1e-4)


@pytest.mark.parametrize(("sigma", "photons"), [(0.5, 300), (1.6, 100), (1.6, 100_000), (2.5, 1000)])
def test_a_star_keeps_its_flux_and_place_without_a_ring(sigma, photons, draw):
    ground = 0.1 if photons <= 100 else 1  # or its own noise would be a tenth of the star
    own = draw(star(30.3, 33.6, photons, sigma))
    estimate = unblur(own + draw(np.full(Y.shape, ground), 1), gaussian(sigma))
    flux, miss = measure(estimate - ground, 30.3, 33.6, 2.5)
    assert flux == pytest.approx(own.sum(), rel=0.1)
    assert miss < 0.5
    assert estimate[20:41, 23:44].min() > 0.8 * ground


@pytest.mark.parametrize("column", [0, 2])
def test_a_bright_star_at_a_border_leaves_no_ghosts(column, draw):
    psf = gaussian(2)
    estimate = unblur(draw(blurred(3 + 1e5 * ((Y == 30) & (column == X)), psf)), psf)
    assert estimate[:, 7:].max() < 6
    assert estimate[:, :7].sum() == pytest.approx(1e5, rel=0.03)


def test_a_lopsided_psf_is_not_flipped(draw):
    estimate = unblur(draw(0.1 + blurred(2000 * ((Y == 30) & (X == 25)), COMET)), COMET)
    assert estimate[30, 25] > 1700


@pytest.mark.parametrize("angle", [0, 0.8, 2])
def test_two_stars_a_full_width_apart_are_two(angle, draw):
    places = np.array([[30.2, 30.4], [30.2 + 3.77 * np.cos(angle), 30.4 + 3.77 * np.sin(angle)]])
    estimate = unblur(draw(0.2 + sum(star(*place, 500) for place in places)))
    assert ndimage.label(estimate > 30)[1] == 2
    for place in places:
        flux, miss = measure(estimate, *place, 1.8)
        assert flux == pytest.approx(500, rel=0.2)
        assert miss < 0.5


def test_a_star_is_found_on_the_flank_of_a_brighter_one(draw):
    stars = [(30, 35, 600), (26, 30, 220), (31, 22, 120)]
    estimate = unblur(draw(0.3 + sum(star(*each) for each in stars)))
    for row, column, photons in stars:
        assert measure(estimate, row, column, 2)[0] == pytest.approx(photons, rel=0.25)
    assert estimate.min() > 0.2


def test_a_small_disc_keeps_its_size(draw):
    truth = star(32, 32, 3000, 1.5)
    estimate = unblur(draw(0.2 + blurred(truth)))
    assert estimate.max() == pytest.approx(truth.max(), rel=0.25)


@pytest.mark.parametrize("peak", [2, 10, 200])
def test_lines_and_edges_hold_no_stars(peak, draw):
    scene = 3 * (abs(X - 15 - 0.2 * Y) < 0.7) + (X > 45) * (Y > 30) + 0.02
    assert find_stars(batch(draw(blurred(peak * scene))), None, batch(PSF)) is None


def test_a_hot_pixel_is_not_sharpened(scene, draw):
    counts = draw(blurred(3 * scene))
    spoilt = unblur(counts + 5000 * ((Y == 10) & (X == 50)))
    assert spoilt[10, 50] == pytest.approx(5000, rel=0.01)
    spoilt[10, 50] = spoilt[10, 51]
    assert error(spoilt, 3 * scene) < 1.2 * error(unblur(counts), 3 * scene)


def test_a_very_bright_stripe_leaves_no_dark_band_beside_it(draw):
    scene = np.where(abs(X - 32) < 5, 5000.0, 1.0)
    estimate = unblur(draw(blurred(scene)), settings=PRESETS["fast"])
    assert error(estimate, scene) < 0.7 * error(blurred(scene), scene)
    assert estimate.mean(0).min() > 0.6


@pytest.mark.parametrize("psf", [PSF, COMET], ids=["round", "lopsided"])
def test_flat_noise_stays_flat_up_to_borders_and_masks(psf, draw):
    exposure = 1.0 * (np.hypot(Y - 20, X - 40) > 9)
    estimate = unblur(draw(2 * exposure), psf, exposure=exposure)
    assert np.ptp(estimate) < 0.02
    assert estimate.mean() == pytest.approx(2, rel=0.05)


def test_a_brilliant_speck_that_is_no_star_is_sharpened_too(draw):
    scene = 1 + 1e5 * ((abs(X - 30) < 2) & (abs(Y - 30) < 3))
    settings, psf = replace(QUICK, sources=False), gaussian(0.8)
    estimate = unblur(draw(blurred(scene, psf)), psf, settings)
    assert error(estimate, scene) < 0.3 * error(blurred(scene, psf), scene)


def test_a_mask_does_not_ring(scene, draw):
    exposure = 1.0 * (abs(X - 24) > 2)
    estimate = unblur(draw(blurred(30 * scene) * exposure), exposure=exposure)
    np.testing.assert_allclose(estimate[18:31, 18:31], 30, rtol=0.2)


def test_each_image_of_a_batch_gets_what_its_own_psf_gives_alone(scene, draw):
    counts = draw(blurred(4 * scene) + star(10, 50, 400))
    options = Options(psf=batch(PSF, gaussian(1e-3), COMET))
    together = restore(batch(counts, counts, counts.T), None, QUICK, None, options)[0].numpy()
    np.testing.assert_array_equal(together[1], unblur(counts, None))
    np.testing.assert_allclose(together[0], unblur(counts), rtol=1e-4)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (5, 7)])
def test_a_psf_may_be_larger_than_the_image(shape, draw):
    counts = draw(np.linspace(1, 60, np.prod(shape)).reshape(shape)) + 1
    assert unblur(counts).sum() == pytest.approx(counts.sum(), rel=1e-3)
    assert not unblur(0 * counts).any()


@pytest.mark.parametrize("fitted_with", [batch(COMET), None], ids=["with", "without"])
def test_a_recipe_sharpens_however_it_was_fitted(fitted_with, scene, draw):
    clean = blurred(30 * scene, COMET)
    recipe = restore(batch(draw(clean)), None, QUICK, None, Options(shared=True, psf=fitted_with))[2]
    assert ("sharpening_steps" in recipe.tensors) == (fitted_with is not None)
    sharp, plain = (unblur(draw(clean, 1), psf, recipe=recipe) for psf in (COMET, None))
    assert error(sharp, 30 * scene) < 0.85 * error(plain, 30 * scene)


def test_more_photons_are_sharpened_further(draw):
    bars = np.where(X % 9 < 4, 1.0, 0.2)
    clean = [blurred(peak * bars) for peak in (0.5, 3000)]
    held_out = batch(*(4 * draw(np.stack([rate / 4] * 4)) for rate in clean))
    folds = batch(*clean)[:, None].expand_as(held_out)
    steps, _ = choose_steps(Trials(folds, held_out, 4), None, batch(PSF), False)
    faint, bright = steps.amax(1)
    assert bright >= 4 * faint
    alone = deconvolve(batch(*clean), None, batch(PSF), steps)
    assert error(alone[1], 3000 * bars) < 0.5 * error(clean[1], 3000 * bars)
    shared, _ = choose_steps(Trials(folds, held_out, 4), None, batch(PSF), True)
    assert torch.equal(shared[0], shared[1])


def test_similar_patches_mend_a_sharpened_image(draw):
    scene = 2.5 + 2 * np.sin((X + Y) / 4)
    counts = batch(draw(blurred(scene)))
    estimate = batch(ndimage.gaussian_filter(counts[0].numpy(), 2))
    sharp = deconvolve(estimate, None, batch(PSF))
    refined = refine(sharp, estimate, counts, torch.ones_like(sharp), Optics(batch(PSF)[0], sharp.shape))
    assert error(refined, scene) < 0.7 * error(sharp, scene)


def test_round_blobs_are_hardly_ever_split_into_pairs_of_stars():
    random, places = np.random.default_rng(0), np.arange(12, 336, 24)
    scene = np.zeros((336, 336))
    scene[np.ix_(places, places)] = 300
    counts = random.poisson(blurred(ndimage.gaussian_filter(scene, 1.2)) + 0.5)
    assert 0 <= find_stars(batch(counts), None, batch(PSF)).number.item() - len(places) ** 2 <= 2


class Calls(TorchFunctionMode):
    number = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.number += 1
        return function(*args, **(kwargs or {}))


def test_a_stack_with_stars_takes_no_more_calls_than_one_image_and_changes_none_of_them(scene, draw):
    stack = batch(
        *(draw(blurred(4 * scene) + star(10, 50, 400) + star(14, 55, 200), seed) for seed in range(6))
    )
    calls, estimates, settings = [], [], replace(QUICK, thorough=True)
    for images in (stack[2:3], stack):
        with Calls() as counted:
            estimates.append(restore(images, None, settings, None, Options(psf=batch(PSF)))[0])
        calls.append(counted.number)
    assert calls[1] < 1.5 * calls[0]
    torch.testing.assert_close(estimates[1][2:3], estimates[0], rtol=1e-3, atol=1e-3)
