import numpy as np
import pytest
import torch
from scipy.signal import convolve2d

from spda_torch._numerics.optics import Optics

SIZES = [((13, 10), (5, 3)), ((4, 3), (21, 17)), ((1, 6), (3, 1))]


@pytest.mark.parametrize(("shape", "sides"), SIZES)
def test_blur_is_a_convolution_of_the_mirrored_scene(shape, sides):
    random = np.random.default_rng(0)
    scene, psf = random.random(shape), random.random(sides)
    padded = np.pad(scene, [(side // 2,) * 2 for side in sides], "symmetric")
    blurred = Optics(torch.tensor(psf), shape).blur(torch.tensor(scene))
    np.testing.assert_allclose(blurred, convolve2d(padded, psf, "valid"))


@pytest.mark.parametrize(("shape", "sides"), SIZES)
def test_gather_is_the_transpose_of_blur(shape, sides):
    random = np.random.default_rng(0)
    scene, image, psf = (torch.tensor(random.random(size)) for size in (shape, shape, sides))
    optics = Optics(psf, shape)
    assert (optics.blur(scene) * image).sum() == pytest.approx((scene * optics.gather(image)).sum())
