"""Gain and offset that differ from pixel to pixel."""

import pickle

import dask.array as da
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from spda_torch import SPDA, denoise, denoise_detailed


def camera(random, shape):
    return random.uniform(1.5, 3, shape), random.normal(100, 8, shape)


@pytest.mark.parametrize("wrap", [np.asarray, torch.from_numpy, np.ndarray.tolist, da.from_array])
def test_maps_give_what_the_photons_give_in_each_pixels_own_units(counts, cheap, random, wrap):
    gain, offset = camera(random, counts.shape)
    values = gain * counts + offset
    estimate = denoise(values, cheap, gain=wrap(gain), offset=wrap(offset))
    assert_allclose((estimate - offset) / gain, denoise(counts, cheap), atol=1e-3)
    assert_array_equal(denoise_detailed(values, cheap, gain=gain, offset=offset).estimate, estimate)


def test_a_map_may_be_of_columns_or_of_channels_beside_a_number(counts, cheap, random):
    stack, expected = np.stack([counts, counts], -1), denoise(counts, cheap)[..., None]
    gain, offset = np.array([[[2, 5]]]), random.normal(100, 8, counts.shape[1])
    estimate = denoise(gain * stack + 9, cheap, channel_axis=-1, gain=gain, offset=9)
    assert_allclose(estimate, gain * expected + 9)
    assert_allclose(denoise(counts + offset, cheap, offset=offset) - offset, expected[..., 0], atol=1e-3)


def test_a_pixel_without_a_gain_is_missing_and_comes_back_in_typical_units(counts, cheap):
    dead = np.eye(*counts.shape, dtype=bool)
    expected = denoise(2 * counts, cheap, gain=2, mask=dead)
    for options in (
        {"gain": np.where(dead, np.nan, 2)},
        {"gain": np.ma.array(np.where(dead, 99, 2), mask=dead)},
        {"gain": np.where(dead, 0, 2), "mask": dead},
        {"gain": 2, "offset": np.where(dead, np.nan, 0)},
    ):
        assert_array_equal(denoise(2 * counts, cheap, **options), expected)


def test_maps_follow_the_tiles_in_memory_and_in_dask(random, cheap, small_tiles):
    counts = random.poisson(np.linspace(1, 9, 70), (2, 20, 70))
    gain, offset = camera(random, counts.shape[1:])
    values, expected = gain * counts + offset, denoise(counts, cheap)
    lazy = denoise(da.from_array(values, 25), cheap, gain=da.from_array(gain, 13), offset=offset)
    for estimate in (lazy.compute(), denoise(values, cheap, gain=gain, offset=offset)):
        assert_allclose((estimate - offset) / gain, expected, atol=1e-3)


def test_a_module_fits_with_its_maps_and_stores_them(counts, cheap_auto, random, tmp_path):
    gain, offset = camera(random, counts.shape)
    values, given = torch.from_numpy(gain * counts + offset), gain.astype(">f8")
    layer = SPDA(cheap_auto, gain=given, offset=torch.from_numpy(offset))
    given[:] = 1
    estimate = layer.fit(values)(values)
    expected = SPDA(cheap_auto).fit(counts)(torch.from_numpy(counts))
    assert_allclose((estimate.numpy() - offset) / gain, expected, atol=1e-3)
    assert "gain=map [37, 31]" in repr(layer)

    torch.save(layer.state_dict(), tmp_path / "state.pt")
    fresh = SPDA()
    fresh.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    for restored in (fresh, pickle.loads(pickle.dumps(layer))):
        assert torch.equal(restored(values), estimate)
    with pytest.raises(ValueError, match="gain has shape"):
        layer(values[1:])


def test_only_a_state_with_maps_needs_the_second_format():
    plain, mapped = (SPDA(gain=2, offset=offset).get_extra_state() for offset in (9, np.full((3, 3), 9)))
    assert (plain["format_version"], plain["units"]) == (1, {"gain": 2, "offset": 9})
    assert "maps" not in plain
    assert mapped["format_version"] == 2
