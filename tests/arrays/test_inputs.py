"""Every kind of array gives what the plain one gives, and bad input is named."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import spda_torch
from spda_torch import denoise


def test_importing_loads_no_torch():
    script = "import sys, spda_torch; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_every_public_name_exists_and_no_other():
    assert [name for name in dir(spda_torch) if name in spda_torch.__all__] == sorted(spda_torch._HOMES)
    assert all(getattr(spda_torch, name) for name in spda_torch.__all__)
    assert not hasattr(spda_torch, "denoize")


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "f2", "f4", ">u2", ">i8", ">f4"])
def test_numpy_dtypes_are_not_rescaled(counts, cheap, dtype):
    estimate = denoise(counts.astype(dtype), cheap)
    assert estimate.dtype == np.float32
    assert_array_equal(estimate, denoise(counts, cheap))


@pytest.mark.parametrize("dtype", ["f8", ">f8", np.longdouble])
def test_float64_stays_float64(counts, cheap, dtype):
    estimate = denoise(counts.astype(dtype), cheap)
    assert estimate.dtype == np.float64
    assert_array_equal(estimate, denoise(counts, cheap))


@pytest.mark.parametrize(
    "name", ["uint8", "uint16", "uint32", "uint64", "int8", "int64", "half", "bfloat16", "float32", "float64"]
)
def test_tensors_give_tensors(counts, cheap, name):
    estimate = denoise(torch.from_numpy(counts).to(getattr(torch, name)), cheap)
    assert estimate.dtype == (torch.float64 if name == "float64" else torch.float32)
    assert_array_equal(estimate.numpy(), denoise(counts, cheap))


def test_booleans_are_single_photons(counts, cheap):
    hits = counts > 6
    assert_array_equal(denoise(hits, cheap), denoise(hits.astype(int), cheap))
    assert_array_equal(denoise(torch.from_numpy(hits), cheap).numpy(), denoise(hits, cheap))


def test_storage_makes_no_difference(counts, cheap, tmp_path):
    np.save(tmp_path / "a.npy", counts.astype(">u2"))
    read_only = counts.copy()
    read_only.flags.writeable = False
    for stored in (
        read_only,
        np.load(tmp_path / "a.npy", mmap_mode="r"),
        np.asfortranarray(counts),
        counts[::-1, ::-1].copy()[::-1, ::-1],
        counts.repeat(2, 1)[:, ::2],
        counts.tolist(),
    ):
        estimate = denoise(stored, cheap)
        assert type(estimate) is np.ndarray
        assert_array_equal(estimate, denoise(counts, cheap))


@pytest.mark.parametrize("wrap", [np.asarray, torch.from_numpy])
def test_inputs_are_never_changed(counts, cheap, wrap):
    arrays = {
        "counts": np.where(counts == 3, np.nan, counts),
        "mask": counts == 5,
        "exposure": counts * 0 + 2.0,
    }
    before = {name: array.copy() for name, array in arrays.items()}
    denoise(preset=cheap, **{name: wrap(array) for name, array in arrays.items()})
    for name, array in arrays.items():
        assert_array_equal(array, before[name])


@pytest.mark.parametrize("preset", list(spda_torch.PRESETS))
def test_a_stack_gives_what_each_image_gives_alone(scene, random, preset):
    stack = random.poisson(scene[:30, :28] * np.array([0.1, 1, 30, 0, 1, 3])[:, None, None]).astype(float)
    stack[1, 5:9, 5:9] = stack[5, 20] = np.nan
    for estimate, image in zip(denoise(stack, preset), stack, strict=True):
        assert_allclose(estimate, denoise(image, preset), rtol=1e-4, atol=1e-5)


def test_small_images_go_as_batches_with_and_without_exposure(counts, cheap, batches):
    stack = np.stack([counts] * 6).astype(float).reshape(2, 3, *counts.shape)
    stack[0, 1, 0, 0] = stack[1, 2, 0, 0] = np.nan
    denoise(stack, cheap)
    assert batches == [((4, 37, 31), False), ((2, 37, 31), True)]


@pytest.mark.parametrize("axis", [0, 1, 2, 3, -1])
def test_channels_may_be_anywhere(scene, random, cheap, axis):
    stack = random.poisson(scene, (3, 2, *scene.shape))
    mask = random.random(stack.shape) < 0.1
    exposure = np.linspace(0.9, 1.1, scene.size).reshape(scene.shape)
    counts, moved_mask = np.moveaxis(stack, 0, axis), np.moveaxis(mask, 0, axis)
    result = spda_torch.denoise_detailed(counts, cheap, channel_axis=axis, mask=moved_mask, exposure=exposure)
    expected = denoise(stack, cheap, mask=mask, exposure=exposure)
    assert_array_equal(result.estimate, np.moveaxis(expected, 0, axis))
    assert_array_equal(result.estimate[result.regions[3]], expected[1, 1])


@pytest.mark.parametrize("preset", list(spda_torch.PRESETS))
def test_degenerate_images_give_finite_non_negative_results(random, preset):
    single = np.zeros((23, 21))
    single[11, 9] = 1
    bright = random.poisson(np.where(np.arange(21) > 9, 1e6, 3), (23, 21))
    empty, constant = np.zeros(single.shape), np.full(single.shape, 7)
    estimates = denoise(np.stack([empty, constant, single, single * 1e6, bright]), preset)
    assert np.isfinite(estimates).all()
    assert estimates.min() >= 0
    assert estimates[0].max() < 1e-6
    assert_allclose(estimates[1], 7, rtol=1e-3)
    assert estimates[4].mean() == pytest.approx(bright.mean(), rel=0.02)


@pytest.mark.parametrize("preset", list(spda_torch.PRESETS))
def test_an_image_smaller_than_a_patch_keeps_its_level(preset):
    for shape in [(1, 1), (1, 9), (9, 1), (3, 5)]:
        assert_allclose(denoise(np.full(shape, 4), preset), np.full(shape, 4), rtol=1e-3)


IMAGE = np.ones((8, 8))


@pytest.mark.parametrize(
    ("counts", "options", "error", "message"),
    [
        (-IMAGE, {}, ValueError, "negative.*offset"),
        (IMAGE * np.inf, {}, ValueError, "infinite"),
        (IMAGE * 1e30, {}, ValueError, "past the limit"),
        (IMAGE * 1j, {}, TypeError, "complex"),
        (torch.ones(8, 8) * 1j, {}, TypeError, "complex"),
        (torch.ones(8, 8, device="meta"), {}, ValueError, "meta"),
        (np.ones((0, 8)), {}, ValueError, "empty"),
        (np.ones((0, 8, 8)), {}, ValueError, "empty"),
        (np.ones(8), {}, ValueError, "1-D"),
        (3, {}, ValueError, "0-D"),
        ("image.tif", {}, TypeError, "array of numbers"),
        ([IMAGE, IMAGE[1:]], {}, ValueError, "each size apart"),
        (np.broadcast_to(1, (50_000, 50_000)), {}, ValueError, "past the limit"),
        (np.ones((8, 8, 3)), {}, ValueError, "channel_axis=-1"),
        (IMAGE, {"channel_axis": -1}, ValueError, "channel_axis"),
        (IMAGE[None], {"channel_axis": 3}, ValueError, "channel_axis"),
        (IMAGE[None], {"channel_axis": True}, TypeError, "channel_axis"),
        (IMAGE, {"mask": IMAGE[1:] > 0}, ValueError, "mask has shape"),
        (IMAGE, {"mask": IMAGE}, TypeError, "boolean"),
        (IMAGE, {"exposure": np.ones((2, 8, 8))}, ValueError, "exposure has shape"),
        (IMAGE, {"exposure": -IMAGE}, ValueError, "exposure holds negative"),
        (IMAGE.astype(int), {"exposure": 1e-60}, ValueError, "not finite in float32"),
        (IMAGE, {"gain": 0}, ValueError, "gain must be finite and positive"),
        (IMAGE, {"gain": "2"}, TypeError, "gain must be a number"),
        (IMAGE, {"gain": IMAGE > 0}, TypeError, "not booleans"),
        (IMAGE, {"gain": IMAGE[1:]}, ValueError, "gain has shape"),
        (IMAGE, {"gain": np.eye(8)}, ValueError, "finite and positive, but its map holds 0"),
        (IMAGE, {"offset": IMAGE * np.inf}, ValueError, "offset must be finite, but its map holds inf"),
        (IMAGE, {"offset": np.nan}, ValueError, "offset must be finite"),
        (IMAGE, {"seed": -1}, ValueError, "seed"),
        (IMAGE, {"seed": None}, TypeError, "seed"),
        (IMAGE, {"device": "gpu"}, ValueError, "unknown device"),
        (IMAGE, {"device": "mps"}, ValueError, "not supported"),
        (IMAGE, {"device": "cuda:99"}, ValueError, "not available"),
        (IMAGE, {"dictionary": IMAGE}, ValueError, "dictionary"),
        (IMAGE, {"preset": "best"}, ValueError, "unknown preset"),
        (IMAGE, {"preset": 0.1}, TypeError, "preset"),
    ],
)
def test_bad_input_is_named(counts, options, error, message, cheap):
    with pytest.raises(error, match=message):
        denoise(counts, **{"preset": cheap, **options})


def test_a_bad_last_tile_is_found_before_any_work(cheap, small_tiles, batches):
    counts = np.ones((3, 100, 100))
    counts[-1, -1, -1] = -1
    with pytest.raises(ValueError, match="negative"):
        denoise(counts, cheap)
    assert batches == []
