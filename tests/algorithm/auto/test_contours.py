"""Smoothing along contours takes out small wobbles, and leaves what is plainly there."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from spda_torch._algorithm.auto.contours import smooth_along_contours

Y, X = np.mgrid[:90, :110]
RADIUS = np.hypot(Y + 10, X - 40)
ARC = 0.02 + 0.2 * np.exp(-0.5 * ((RADIUS - 70) / 3) ** 2)


def smoothed(rate):
    rate = torch.tensor(rate, dtype=torch.float32)[None]
    return smooth_along_contours(rate, torch.ones_like(rate), 0.0007)[0].numpy()


def test_a_curved_filament_loses_its_wobble_and_keeps_its_crest():
    wobble = gaussian_filter(np.random.default_rng(0).normal(size=ARC.shape), 4)
    estimate, crest = ARC * (1 + 0.08 * wobble / wobble.std()), abs(RADIUS - 70) < 0.5
    assert np.mean((smoothed(estimate) - ARC) ** 2) < 0.5 * np.mean((estimate - ARC) ** 2)
    assert smoothed(ARC)[crest].mean() == pytest.approx(ARC[crest].mean(), rel=0.01)


def test_a_knot_of_twenty_photons_on_a_filament_keeps_its_light():
    knot = 20 / (8 * np.pi) * np.exp(-((Y - 60) ** 2 + (X - 40) ** 2) / 8)
    extra = smoothed(ARC + knot) - smoothed(ARC)
    assert extra.max() > 0.95 * knot.max()
    assert abs(extra[knot < 1e-3]).max() < 0.03 * knot.max()


@pytest.mark.parametrize("shape", [(1, 40), (9, 9), (30, 31)])
@pytest.mark.parametrize("level", [0, 3])
def test_an_image_with_no_contours_is_unchanged(shape, level):
    np.testing.assert_allclose(smoothed(np.full(shape, level)), level, rtol=1e-5)
