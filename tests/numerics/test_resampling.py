"""Mirroring, binning, upscaling and smoothing."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, maximum_filter
from torch.testing import assert_close

from spda_torch._numerics.resampling import bin_sum, blur, local_maximum, local_rate, mirror, upscale


@pytest.mark.parametrize("factor", [1, 2, 3, 5])
def test_a_ramp_comes_back_unshifted_from_binning(factor):
    ramp = (torch.arange(30.0)[:, None] + 3 * torch.arange(60.0))[None].double()
    inside = (0, slice(factor // 2, 30 - factor // 2), slice(factor // 2, 60 - factor // 2))
    assert_close(upscale(bin_sum(ramp, factor), factor)[inside] / factor**2, ramp[inside])


def test_partial_bins_hold_what_is_left():
    assert bin_sum(torch.ones(1, 4, 5), 3).tolist() == [[[9, 6], [3, 2]]]


def test_mirror_reaches_farther_than_the_image_is_wide(normal):
    images = normal(1, 2, 3)
    expected = np.pad(images, ((0, 0), (5, 4), (1, 9)), "symmetric")
    np.testing.assert_array_equal(mirror(images, (5, 1), (11, 13)), expected)


@pytest.mark.parametrize("sigma", [0.0, 1.0, 6.0])
def test_blur_is_a_gaussian_filter_that_keeps_the_sum(normal, sigma):
    images = normal(2, 9, 13)
    assert_close(blur(images, sigma).numpy(), gaussian_filter(images, (0, sigma, sigma), truncate=3.5))
    assert_close(blur(images, sigma).sum((1, 2)), images.sum((1, 2)))


def test_local_rate_divides_out_the_exposure_and_fills_holes(normal):
    exposure = normal(1, 37, 31).exp()
    exposure[:, 5:30, :20] = 0
    assert_close(local_rate(2.5 * exposure, exposure, 1.0), torch.full_like(exposure, 2.5))


@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (37, 31), (130, 90)])
@pytest.mark.parametrize("sigma", [0.7, 12])
def test_a_blur_in_single_precision_does_not_depend_on_the_batch(normal, shape, sigma):
    images = normal(5, *shape).float().exp()
    assert torch.equal(blur(images, sigma)[3:4], blur(images[3:4], sigma))


@pytest.mark.parametrize("reach", [0, 1, 3, 20])
def test_local_maximum_is_a_maximum_filter(normal, reach):
    images, side = normal(2, 9, 13), 2 * reach + 1
    np.testing.assert_array_equal(local_maximum(images, reach), maximum_filter(images, (1, side, side)))
