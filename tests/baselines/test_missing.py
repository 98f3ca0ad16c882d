"""Missing pixels in the baselines that need a whole image."""

from functools import partial

import numpy as np
import pytest
from scipy import ndimage
from skimage import data
from skimage.restoration import denoise_tv_chambolle

from spda_torch import baselines
from spda_torch.baselines._missing import interpolator

PICTURE = data.camera()[40:460:12, 20:500:12] / 255 + 0.02
Y, X = np.indices(PICTURE.shape)
HOLES = {
    "gap": abs(X - 18) <= 3,
    "beam stop": np.hypot(Y - 14, X - 20) < 6,
    "round field": np.hypot(Y - 17, X - 20) > 17,
    "scattered": np.random.default_rng(1).random(X.shape) < 0.1,
}
TOTAL_VARIATION = partial(baselines.with_anscombe, partial(denoise_tv_chambolle, weight=1.0))


def assert_holes_do_no_harm(system, peak, holes):
    """Check that observed pixels lose little accuracy, and that each fill lies within its rim."""
    clean = peak * PICTURE
    counts = np.random.default_rng(0).poisson(clean)
    whole = system(counts)
    for hole in holes:
        estimate = system(np.ma.array(np.where(hole, -1, counts), mask=hole))
        errors = [np.sqrt(np.mean((image - clean)[~hole] ** 2)) for image in (estimate, whole)]
        assert errors[0] < 1.2 * errors[1]
        labels, count = ndimage.label(hole)
        for label in range(1, count + 1):
            inside = labels == label
            fill, rim = estimate[inside], estimate[ndimage.binary_dilation(inside) & ~hole]
            assert rim.min() * (1 - 1e-6) <= fill.min() <= fill.max() <= rim.max() * (1 + 1e-6)


@pytest.mark.parametrize("binned", [False, True])
@pytest.mark.parametrize("peak", [1, 30, 1e6])
def test_holes_lie_within_their_rims_and_spare_the_observed_pixels(peak, binned):
    assert_holes_do_no_harm(partial(TOTAL_VARIATION, binned=binned), peak, HOLES.values())


@pytest.mark.parametrize(("name", "peak"), [("Ans+G", 4), ("NLPCA", 300), ("NLSPCA", 4)])
def test_holes_do_no_harm_in_the_named_systems(name, peak):
    system = partial(baselines.run, name, binned=name == "Ans+G")
    assert_holes_do_no_harm(system, peak, [HOLES["gap"] | HOLES["round field"]])


def test_each_image_of_a_stack_has_its_own_holes(counts):
    stack = np.stack([counts] * 3).astype(float)
    stack[0, 5:9] = stack[2, :, 20:] = np.nan
    for estimate, image in zip(TOTAL_VARIATION(stack), stack, strict=True):
        np.testing.assert_array_equal(estimate, TOTAL_VARIATION(image))


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (60, 70)])
def test_one_observed_pixel_fills_the_image(shape):
    counts = np.full(shape, np.nan)
    counts[0, 0] = 1e6
    np.testing.assert_allclose(TOTAL_VARIATION(counts), 1e6, rtol=0.01)


def test_a_slope_is_interpolated_exactly():
    slope, hole = 2.0 * X + 3 * Y, HOLES["beam stop"]
    np.testing.assert_allclose(interpolator(hole)(slope * ~hole), slope)
