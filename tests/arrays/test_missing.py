"""Masks and exposure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spda_torch import DataWarning, Settings, denoise, denoise_detailed

BINNED = Settings(patch_size=8, group_size=16, binning=2, rounds=1, passes=1)


def test_all_ways_of_marking_a_pixel_agree(counts, random, cheap):
    mask = random.random(counts.shape) < 0.2
    expected = denoise(counts, cheap, mask=mask)
    spoilt = np.where(mask, random.choice([-5, np.inf, 1e30], mask.shape), counts)
    for estimate in (
        denoise(spoilt, cheap, mask=mask.astype(np.uint8) * 255),
        denoise(np.where(mask, np.nan, counts), cheap),
        denoise(np.ma.array(spoilt, mask=mask), cheap),
        denoise([np.ma.array(spoilt, mask=mask)], cheap)[0],
        denoise(spoilt, cheap, exposure=~mask),
        denoise(spoilt, cheap, exposure=np.where(mask, 1e-60, 1)),
        denoise(spoilt, cheap, exposure=np.where(mask, np.nan, 1)),
        denoise(spoilt, cheap, exposure=np.ma.array(np.ones(mask.shape), mask=mask)),
    ):
        assert type(estimate) is np.ndarray
        assert_array_equal(estimate, expected)


@pytest.mark.parametrize("preset", ["fast", BINNED])
def test_holes_are_filled_and_do_not_darken_their_neighbours(random, preset):
    scene = np.linspace(20, 60, 48)[:, None] * np.ones(48)
    counts = random.poisson(scene).astype(float)
    counts[12:36, 12:36] = counts[:, 40] = np.nan
    ratio = denoise(counts, preset) / scene
    around = ratio[10:38, 10:38][~np.isnan(counts[10:38, 10:38])]
    assert around.mean() == pytest.approx(1, rel=0.03)
    assert_allclose(ratio[~np.isnan(counts)], 1, rtol=0.15)
    assert ratio[12:36, 12:36].mean() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("preset", ["fast", BINNED])
def test_the_result_is_per_unit_exposure(random, preset):
    exposure = np.linspace(100, 900, 48) * random.uniform(0.7, 1.3, (48, 48))
    exposure[20:24] = 0
    estimate = denoise(random.poisson(0.02 * exposure), preset, exposure=exposure)
    for half in (estimate[:, :24], estimate[:, 24:], estimate[20:24]):
        assert half.mean() == pytest.approx(0.02, rel=0.05)
    assert estimate.std() < 0.002


def test_the_unit_of_exposure_only_scales_the_result(counts, cheap, random):
    exposure = random.uniform(0.5, 1.5, counts.shape)
    both = denoise([counts, counts], cheap, exposure=np.stack([exposure, exposure * 2.0**40]))
    assert_allclose(both[1] * 2.0**40, both[0], rtol=1e-5)
    assert_allclose(denoise(counts, cheap, exposure=4), denoise(counts, cheap) / 4)


def test_an_image_with_nothing_observed_is_zero_photons_and_spoils_no_other(counts, cheap):
    stack = np.stack([counts * np.nan, counts + 100])
    with pytest.warns(DataWarning, match="no observed pixel") as caught:
        result = denoise_detailed(stack, cheap, offset=100)
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(result.estimate[0], 100)
    assert_array_equal(result.estimate[1], denoise(stack[1], cheap, offset=100))
    assert [region[0] for region in result.regions] == [1]
