"""Values that are not measurements: dead pixels, padding, flags and steps."""

from itertools import product

import dask.array as da
import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from support.arrays import said

from spda_torch import SPDA, DataWarning, denoise, estimate_calibration
from spda_torch._detector.defects import dead_pixels
from spda_torch._detector.noise import read_variance
from spda_torch._detector.units import Units
from spda_torch._tiling.images import Images
from spda_torch._tiling.tiles import cover

Y, X = np.mgrid[:128, :128]
SPOT, SQUARE = np.exp(-((X - 40) ** 2 + (Y - 45) ** 2) / 250), (abs(X - 90) < 17) & (abs(Y - 90) < 19)
BLOBS = 0.15 + SPOT + 0.6 * SQUARE
HOLES = {
    "one pixel": (X == 70) & (Y == 9),
    "a column": X == 0,
    "a border": np.minimum(X, Y) < 12,
    "scattered": np.random.default_rng(1).random(X.shape) < 0.1,
    "most": np.hypot(X - 60, Y - 60) > 45,
}


def readings(counts, **units):
    images = Images(counts, units=Units(**units))
    return [images.read(tile) for tile in cover(images.shape, 512)]


def frame(random, peak, gain=2.17, offset=100, noise=2):
    return np.round(gain * random.poisson(peak * BLOBS) + random.normal(offset, noise, X.shape))


@pytest.fixture(params=["array", "tensor", "dask", "module", "fit"])
def through(request, cheap):
    """Each way in, as a function of an array and its units."""
    return {
        "array": lambda a, **units: denoise(a, cheap, **units),
        "tensor": lambda a, **units: denoise(torch.from_numpy(a), cheap, **units).numpy(),
        "dask": lambda a, **units: denoise(da.from_array(a, 20), cheap, **units).compute(scheduler="sync"),
        "module": lambda a, **units: SPDA(cheap, **units)(torch.from_numpy(a)).numpy(),
        "fit": lambda a, **units: SPDA(cheap, **units).fit(a).get_extra_state()["recipe"]["dictionary_0"],
    }[request.param]


@pytest.mark.parametrize("hole", HOLES)
@pytest.mark.parametrize("peak", [0.1, 3, 300, 1e5])
def test_exactly_the_dead_pixels_are_found(random, hole, peak):
    cameras = [(2.17, 100, 2, 0), (30, 100, 3, 0), (0.5, 500, 15, 3), (2, -2, 2, -9999)]
    for gain, offset, noise, value in cameras:
        if value < 0 and peak > 300:  # whose own noise is as large
            continue
        values = np.where(HOLES[hole], value, frame(random, peak, gain, offset, noise))
        assert_array_equal(dead_pixels(*readings(values, gain=gain, offset=offset)), HOLES[hole])


def test_dead_pixels_are_found_under_maps_and_above_zero(random):
    gain, offset = random.uniform(1.5, 3, X.shape), random.normal(100, 8, X.shape)
    for value in (0, 50):
        values = np.where(HOLES["a column"], value, frame(random, 3, gain, offset + 50))
        assert_array_equal(dead_pixels(*readings(values, gain=gain, offset=offset + 50)), HOLES["a column"])


@pytest.mark.parametrize("peak", [0, 0.1, 3, 30, 1e4])
@pytest.mark.parametrize(
    ("gain", "offset", "noise"),
    [(2.17, 100, 2), (0.2, 100, 0.3), (0.5, 100, 30), (1, 10, 10), (1, 0.03, 0), (4, -9, 6), (1, 5, 3)],
)
def test_read_noise_is_never_taken_for_dead_pixels(random, peak, gain, offset, noise):
    values = frame(random, peak, gain, offset, noise)
    for image in (values, values[:1], values[:5, :5], values.clip(min(offset, 0))):
        assert not dead_pixels(*readings(image, gain=gain, offset=offset)).any()


def test_a_noisier_part_of_the_sensor_is_not_dead_but_half_a_cell_of_padding_is(random):
    values = frame(random, 1, offset=500, noise=np.where(X >= 120, 12, 2))
    values[padding := (Y < 4) & (X < 100)] = 300
    assert_array_equal(dead_pixels(*readings(values, gain=2.17, offset=500)), padding)


def test_too_high_an_offset_is_not_taken_for_dead_pixels(counts):
    (message,) = said(counts, offset=100)
    assert "below the offset on average" in message


def test_padding_is_treated_as_missing_and_reported(random, through):
    values = frame(random, 3)[30:62, 20:52]
    padded, masked = values.copy(), values.copy()
    padded[:, :3], masked[:, :3] = 0, np.nan
    with pytest.warns(DataWarning, match="treated as missing") as caught:
        estimate = through(padded, gain=2.17, offset=100)
    assert len(caught) == 1
    assert_array_equal(estimate, through(masked, gain=2.17, offset=100))


@pytest.mark.parametrize("hole", HOLES)
@pytest.mark.parametrize("peak", [15, 300])
def test_calibration_leaves_out_dead_pixels_and_says_so(random, hole, peak):
    values = np.stack([frame(random, peak) for _ in range(3)])
    with pytest.warns(DataWarning, match="left out"):
        found = estimate_calibration(np.where(HOLES[hole], 0, values))
    assert found == estimate_calibration(np.where(HOLES[hole], np.nan, values))
    assert found.gain == pytest.approx(2.17, rel=0.15)


@pytest.mark.parametrize(("gain", "peak"), [(10, 40), (1, 1000)])
def test_calibration_finds_padding_within_the_noise_of_a_bright_scene(random, gain, peak):
    values = np.stack([frame(random, peak, gain) for _ in range(3)])
    with pytest.warns(DataWarning, match="left out"):
        found = estimate_calibration(np.where(HOLES["a border"], 0, values))
    assert found == estimate_calibration(np.where(HOLES["a border"], np.nan, values))


def test_calibration_leaves_out_flags(random):
    values = frame(random, 20)
    flagged = np.where(X // 9 == 3, 2**32 - 1, values).astype(np.uint32)
    assert estimate_calibration(flagged) == estimate_calibration(np.where(X // 9 == 3, np.nan, values))


def test_calibration_keeps_the_black_areas_of_a_photon_counter(random):
    gain, offset = estimate_calibration(random.poisson(200.0 * (X > 40) * (1 + (Y > 60))))
    assert (gain, offset) == (pytest.approx(1, rel=0.1), pytest.approx(0, abs=2))


@pytest.mark.parametrize(
    ("dtype", "flag"),
    [
        *((dtype, np.iinfo(dtype).max) for dtype in ("u1", "i2", "u2", ">u2", "i4", "u4")),
        *((dtype, 2**32 - 1) for dtype in ("i8", "f4", "f8")),
        ("u4", 2**32 - 2),
    ],
)
def test_a_flag_value_is_reported_with_a_mask_that_removes_it(counts, dtype, flag):
    gap = np.arange(31) // 3 == 4
    counts = np.where(gap, flag, counts).astype(dtype)
    (message,) = said(counts)
    mask = counts >= int(message.split("mask=counts >= ")[1].split()[0])
    assert_array_equal(mask, np.broadcast_to(gap, mask.shape))
    assert said(np.ma.array(counts, mask=mask)) == []


def test_flags_and_steps_are_reported_on_every_way_in(counts, through):
    with pytest.warns(DataWarning, match="multiples of 16"):
        through((16 * counts).astype(np.int16))
    counts[5, 5] = 32767
    with pytest.warns(DataWarning, match="hold 32767"):
        through(counts.astype(np.int16))


@pytest.mark.parametrize(
    ("step", "peak"), [*product([2, 16, 257, 2.5], [0.01, 1, 300]), (1 / 4, 0.01), (1 / 4, 3)]
)
def test_a_common_step_is_reported_and_taken_for_the_gain(random, step, peak):
    counts = random.poisson(peak * BLOBS)
    counts[0, 0] = 9  # or quarters would look scaled to 0..1
    for offset in (0, 100):
        values = (step * counts + offset).astype(np.float32)
        for message in (*said(values, offset=offset), *said(values, gain=1, offset=offset)):
            assert f"multiples of {step:g}," in message
        assert len(said(values)) == 1
        assert estimate_calibration(values).gain == pytest.approx(step, rel=0.1 if offset else 1e-6)
        assert said(values, gain=step, offset=offset) == []


def test_a_step_is_reported_under_a_gain_that_is_too_low(random):
    assert "gain=16 " in said(16 * random.poisson(0.01 * BLOBS) + 100, gain=2, offset=100)[0]


def test_a_step_is_found_in_a_stack_of_frames_too_sparse_to_show_it_alone(random):
    stack = 16 * random.poisson(0.004, (30, 16, 16))
    assert not any(said(image) for image in stack)
    assert "multiples of 16" in said(stack)[0]


def test_a_step_in_one_frame_of_a_stack_is_warned_of(random):
    assert "pass channel_axis" in said(np.stack([16 * random.poisson(BLOBS), random.poisson(BLOBS)]))[0]


def test_images_of_few_distinct_counts_have_no_step(random):
    few, bright = np.zeros((2, 32, 32), np.uint8)
    few[random.integers(32, size=6), random.integers(32, size=6)] = 2
    bright[9, 9] = bright[20, 3] = 120
    for counts in (few, bright, random.random(X.shape) < 0.3, np.full((9, 9), 6), 2 + 6 * (X > 50)):
        assert said(counts) == []
    assert said(random.poisson(2, (500, 3, 5))) == []


def test_counts_that_fill_a_byte_hold_no_flag(random):
    assert said(random.poisson(220 * BLOBS).clip(0, 255).astype(np.uint8)) == []


def test_rounding_by_a_dtype_a_file_or_a_camera_is_no_step(random):
    assert said(random.poisson(3e8 * BLOBS).astype(np.float32)) == []
    for peak in (1, 100):  # flat-fielded, then rounded by a file or a cast
        corrected = random.poisson(peak * BLOBS) * random.uniform(0.9, 1.1, X.shape)
        assert said(corrected.round(1)) == said(corrected.astype("f4").astype("f8")) == []
    assert said(16 * frame(random, 200, gain=0.25, noise=1), gain=4, offset=1600) == []  # 4 photons a step


@pytest.mark.parametrize("level", [0.5, 30])
@pytest.mark.parametrize("hole", ["one pixel", "a column", "a border", "scattered"])
def test_hot_and_saturated_pixels_do_not_move_the_read_variance(random, level, hole):
    photons = random.poisson(level * BLOBS) + random.normal(0, 2, X.shape)
    clean = read_variance(photons, 1.0 * ~HOLES[hole])
    for value in (100, 4095, 1e8):
        spoilt = np.where(HOLES[hole], value, photons)
        assert read_variance(spoilt, np.ones(X.shape)) == pytest.approx(clean, rel=0.05)
