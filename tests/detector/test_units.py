"""Gain, offset, read noise, the warnings, and calibration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage import data
from support.arrays import said

from spda_torch import DataWarning, denoise, estimate_calibration
from spda_torch._detector.noise import read_variance


@pytest.fixture(scope="module")
def photograph():
    return data.camera()[::2, ::2] / 255


@pytest.mark.parametrize(("gain", "offset"), [(4, 100), (0.37, 10.1), (2, -50)])
def test_the_result_is_in_the_inputs_units(counts, cheap, gain, offset):
    estimate = denoise(gain * counts + offset, cheap, gain=gain, offset=offset)
    assert_allclose((estimate - offset) / gain, denoise(counts, cheap), atol=1e-3)


@pytest.mark.parametrize("level", [0, 0.3, 3])
@pytest.mark.parametrize("noise", [0.3, 2])
def test_read_noise_leaves_the_mean_unbiased_and_flat_noise_flat(random, level, noise):
    photons = random.poisson(level, (64, 64)) + random.normal(0, noise, (64, 64))
    estimate = (denoise(3 * photons + 100, "fast", gain=3, offset=100) - 100) / 3
    assert estimate.mean() == pytest.approx(photons.mean(), abs=1e-5)
    assert estimate.std() < 0.1 * photons.std()


def test_read_noise_does_not_lift_the_dark_part_of_a_scene(random, cheap):
    scene = np.where(np.arange(96) < 48, 0, 10) * np.ones((96, 1))
    exposure = random.uniform(0.8, 1.2, scene.shape)
    values = random.poisson(scene * exposure) + random.normal(100, 1.5, scene.shape)
    for preset in (cheap, "fast"):
        estimate = denoise(values, preset, offset=100, exposure=exposure) - 100
        assert estimate[:, :40].mean() == pytest.approx(0, abs=0.08)  # clipping would give 0.6
        assert estimate[:, 56:].mean() == pytest.approx(10, rel=0.02)


@pytest.mark.parametrize("noise", [1, 3])
def test_the_read_variance_is_found_under_a_scene(random, photograph, noise):
    photons = random.poisson(20 * photograph) + random.normal(0, noise, photograph.shape)
    assert read_variance(photons, np.ones_like(photons)) == pytest.approx(noise**2, rel=0.15)


def test_read_noise_in_a_tiny_image(cheap):
    assert denoise([[99.0, 102.0]], cheap, offset=100).mean() == pytest.approx(100.5)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda counts: counts / counts.max(), {}, "were calibrated"),
        (lambda counts: counts / 65535, {}, "calibrated: gain 1.526e-05, offset 0"),
        (lambda counts: counts[:, :6, :6] ** 0.9 / 99, {}, "scaled to 0..1"),
        (lambda counts: counts * 6, {"gain": 1, "offset": 0}, "more variance than mean"),
        (lambda counts: counts - 30, {"gain": 1, "offset": 10}, "below the offset"),
        (lambda counts: counts + 1000, {"gain": 1, "offset": 0}, "less variance than mean"),
    ],
)
def test_data_that_is_not_counts_gets_one_warning(random, cheap, spoil, options, message):
    with pytest.warns(DataWarning, match=message) as caught:
        denoise(spoil(random.poisson(30, (2, 48, 48))), cheap, **options)
    assert len(caught) == 1


@pytest.mark.parametrize("peak", [0.01, 1, 100, 1e4, 1e6])
def test_true_counts_raise_no_warning(random, photograph, peak):
    y, x = np.mgrid[:128, :128]
    stars = (random.random(x.shape) < 0.003) * 1.0
    checks = [(y // size + x // size) % 2 for size in (1, 2, 5)]
    checks += [(x + y) % 3 == 0, random.random(x.shape) < 0.02]
    for scene in (photograph, data.grass() / 255, data.text() / 255, stars, stars + 1e-3, x % 2, *checks):
        counts = random.poisson(peak * scene).astype(float)
        assert said(counts) == []


@pytest.mark.parametrize(("peak", "noise"), [(3, 0), (30, 0), (30, 2)])
def test_calibration_finds_the_gain_and_the_offset_less_the_read_variance(random, photograph, peak, noise):
    shape = (4, *photograph.shape)
    values = 5 * (random.poisson(peak * photograph, shape) + random.normal(0, noise, shape)) + 200
    values[:, 100:120] = np.nan
    gain, offset = estimate_calibration(values)
    assert gain == pytest.approx(5, rel=0.08)
    assert offset == pytest.approx(200 - 5 * noise**2, abs=0.02 * 5 * peak)


@pytest.mark.parametrize(("peak", "noise"), [(1, 0.5), (2, 1), (3, 2)])
def test_read_noise_does_not_lower_the_gain_of_dim_frames(random, peak, noise):
    y, x = np.mgrid[:256, :256]
    scene = peak * (0.15 + np.exp(-((x - 80) ** 2 + (y - 90) ** 2) / 1000) + 0.6 * ((x > 150) & (y > 140)))
    photons = random.poisson(scene, (32, 256, 256)) + random.normal(0, noise, (32, 256, 256))
    gain, offset = estimate_calibration(4 * photons + 100)
    assert gain == pytest.approx(4, rel=0.03)
    assert (100 - offset) / 4 == pytest.approx(noise**2, rel=0.05)


def test_calibration_ignores_saturation(random):
    values = np.minimum(3 * random.poisson(np.linspace(1, 200, 256), (128, 256)) + 50, 500)
    assert estimate_calibration(values).gain == pytest.approx(3, rel=0.1)


def test_calibration_makes_bias_subtracted_frames_usable(random, cheap):
    scene = np.linspace(0, 12, 128) * np.ones((96, 1))
    values = 2 * (random.poisson(scene) + random.normal(0, 1, scene.shape))
    estimate = denoise(values, cheap, **estimate_calibration(values)._asdict())
    assert np.abs(estimate - 2 * scene).mean() < 0.3 * np.abs(values - 2 * scene).mean()


def test_calibration_says_when_it_cannot_tell(random):
    ramp = np.linspace(0, 100, 96) * np.ones((96, 1))
    for values in [
        np.zeros((96, 96)),
        random.poisson(ramp[:12, :12]),
        ramp,
        ramp // 20,
    ]:
        with pytest.raises(ValueError, match="no noise"):
            estimate_calibration(values)
