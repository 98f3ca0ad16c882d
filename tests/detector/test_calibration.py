"""Finding the noise from the data, for detectors of every kind, and never for true counts."""

import json
import pickle

import dask.array as da
import numpy as np
import pytest
import torch
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import convolve, gaussian_filter, shift
from scipy.signal import lfilter
from skimage import data
from support.arrays import said

from spda_torch import SPDA, DataWarning, denoise, denoise_detailed, estimate_calibration
from spda_torch import _files as formats
from spda_torch._arrays.significance import residual_significance
from spda_torch._cli import main
from spda_torch._detector.counts import have_amplified_noise
from spda_torch._detector.noise import group, measure

Y, X = np.mgrid[:192, :192]
CELL = np.exp(-((X - 70) ** 2 + (Y - 80) ** 2) / 1500) + 0.6 * ((X > 120) & (Y > 110))
SCENE = 0.3 + 12 * CELL + 20 * gaussian_filter(1.0 * ((X % 47 == 9) & (Y % 59 == 20)), 1.5) * 14


def demosaiced(image):
    return convolve(
        image * (X % 2 == 0) * (Y % 2 == 0), np.outer([0.5, 1, 0.5], [0.5, 1, 0.5]), mode="mirror"
    )


# Each takes photons, those after random amplification, and read noise of unit variance.
DETECTORS = {
    "camera": lambda p, a, n: 4 * p + 100 + 5 * n,
    "ruled by read noise": lambda p, a, n: 2 * p + 500 + 14 * n,
    "bias subtracted": lambda p, a, n: 2 * p + 3 * n,
    "EMCCD": lambda p, a, n: 30 * a + 200 + 10 * n,
    "intensifier": lambda p, a, n: 20 * gaussian_filter(a, 1.0) + 100 + 4 * n,
    "slow amplifier": lambda p, a, n: 12 * lfilter([0.5], [1, -0.5], a) + 50 + n,
    "scanner with a small offset": lambda p, a, n: (2.5 * lfilter([0.88], [1, -0.12], a) + 3 + n / 2).clip(0),
    "registered": lambda p, a, n: shift(4 * p + 100 + 3 * n, (0.4, 0.5), order=1, mode="nearest"),
    "colour camera": lambda p, a, n: demosaiced(6 * p + 64 + 3 * n),
    "clipped at both ends": lambda p, a, n: (14 * a + n).clip(0, 255),
}


def record(random, detector, scene=SCENE):
    photons = random.poisson(scene).astype(float)
    return DETECTORS[detector](photons, random.gamma(photons), random.normal(size=photons.shape)).round()


def block_variance(first, second):
    """The variance that white noise would need to match the sums of 8x8 pixels, from two frames."""
    return 32 * np.mean((first - second).reshape(24, 8, 24, 8).mean((1, 3)) ** 2)


@pytest.mark.parametrize("detector", DETECTORS)
def test_the_noise_of_block_sums_is_found_from_one_frame(random, detector):
    frames = [record(random, detector) for _ in range(7)]
    true = np.mean([block_variance(frames[0], other) for other in frames[1:]])
    for scale in (1, 255):
        found = estimate_calibration(frames[0] / scale)
        assert found.variance(frames[0].mean() / scale) * scale**2 == pytest.approx(true, rel=0.3)


@pytest.mark.parametrize("detector", ["camera", "EMCCD", "intensifier"])
def test_an_even_frame_has_a_level_of_noise(random, detector):
    first, second = (record(random, detector, np.full(X.shape, 6.0)) for _ in range(2))
    gain, offset = estimate_calibration(first)
    assert gain * (first.mean() - offset) == pytest.approx(block_variance(first, second), rel=0.3)


def test_differences_between_frames_see_through_a_texture(random):
    scene = 400 * random.uniform(0.2, 1, X.shape) * (0.2 + CELL)
    frames = 3 * random.poisson(scene, (3, *X.shape)) + random.normal(100, 2, (3, *X.shape))
    assert estimate_calibration(frames.round()).gain == pytest.approx(3, rel=0.15)
    assert said(random.poisson(scene, frames.shape)) == []


@pytest.mark.parametrize("peak", [0.02, 2, 60, 1000, 1e5])
def test_true_counts_are_never_calibrated(random, peak):
    pictures = [data.brick(), data.gravel(), data.coins(), data.hubble_deep_field()[..., 1]]
    scenes = [picture[:192, :192] / 255 for picture in pictures]
    scenes += [random.random(X.shape), random.exponential(size=X.shape) * CELL, 1.0 * (X > 50) * (1 + CELL)]
    scenes += [gaussian_filter(random.pareto(2, X.shape) * (random.random(X.shape) < 0.1), 0.7)]
    for scene in scenes:
        assert said(random.poisson(peak * scene)) == []


def test_an_excess_that_the_spectrum_puts_down_to_the_scene_is_no_proof_of_a_detector(random):
    cells = measure(4.0 * random.poisson(3 + SCENE), np.ones(X.shape))
    groups = group(cells)
    level = np.average(groups.mean, weights=groups.cells)
    assert have_amplified_noise(cells, groups, variance=4 * level, gain=4, saturates=False)
    assert not have_amplified_noise(cells, groups, variance=1.1 * level, gain=1.1, saturates=False)


def test_counts_give_exactly_what_a_gain_of_one_gives(counts, cheap_auto):
    result = denoise_detailed(counts, cheap_auto)
    assert result.calibration is None
    assert_array_equal(result.estimate, denoise(counts, cheap_auto, gain=1, offset=0))


def test_a_texture_that_may_be_noise_is_calibrated_only_on_request_and_with_a_warning(random):
    with pytest.warns(DataWarning, match="fine texture"):
        assert estimate_calibration(random.poisson(100 * random.random(X.shape))).gain > 2


@pytest.mark.parametrize(("detector", "shared"), [("camera", False), ("registered", True)])
def test_one_call_calibrates_says_so_and_beats_a_blur(random, detector, shared):
    frame = record(random, detector)
    truth = DETECTORS[detector](SCENE, SCENE, 0)
    with pytest.warns(DataWarning, match="were calibrated") as caught:
        result = denoise_detailed(frame, "fast")
    assert len(caught) == 1
    assert ("neighbours share" in str(caught[0].message)) == (result.held_out_gain is None) == shared
    assert result.calibration == estimate_calibration(frame)
    blur = min(np.mean((gaussian_filter(frame, width) - truth) ** 2) for width in (1, 1.4, 2, 2.8))
    assert np.mean((result.estimate - truth) ** 2) < 0.85 * blur


@pytest.mark.parametrize("detector", ["camera", "intensifier", "slow amplifier"])
def test_the_truth_is_not_contradicted_but_a_missed_spot_is(random, detector):
    frame, truth = record(random, detector), DETECTORS[detector](SCENE, SCENE, 0)
    gain, offset = estimate_calibration(frame)
    photons, expected = (frame - offset) / gain, (truth - offset) / gain
    assert np.mean(np.abs(residual_significance(photons, expected)) > 4) < 0.01
    assert residual_significance(photons, gaussian_filter(expected, 6))[20, 9] > 5


def test_given_units_are_obeyed_and_only_the_other_is_found(random, cheap):
    frame = record(random, "camera")
    assert said(frame, gain=4, offset=100) == []
    for gain, words in [(1.5, "more variance"), (12, "less variance")]:
        assert words in said(frame, gain=gain, offset=100)[0]
    assert "more variance" in said(frame, gain=1)[0]
    with pytest.warns(DataWarning, match="were calibrated"):
        found = [
            denoise_detailed(frame, cheap, **units).calibration for units in ({"offset": 100}, {"gain": 4})
        ]
    assert found == [(pytest.approx(4, rel=0.15), 100), (4, pytest.approx(100 - 25 / 4, abs=2))]


@pytest.fixture
def channels(random):
    """Two frames of a camera, of an EMCCD and of a counter: [frames, channels, height, width]."""
    scene = np.broadcast_to(SCENE[50:146, 60:156], (2, 96, 96))
    return np.stack(
        [record(random, "camera", scene), record(random, "EMCCD", scene), random.poisson(scene)], 1
    )


def test_each_channel_has_one_calibration_in_memory_and_in_dask(channels, cheap, small_tiles):
    channels = channels[..., :56, :]
    with pytest.warns(DataWarning, match="in channel 0.*in channel 1"):
        result = denoise_detailed(channels, cheap, channel_axis=1)
    assert_allclose(result.calibration.gain.ravel(), [4, 60, 1], rtol=0.25)
    assert_array_equal(result.estimate[:, 2], denoise(channels[:, 2], cheap))
    with pytest.warns(DataWarning, match="in channel 0.*in channel 1") as caught:
        lazy = denoise(da.from_array(channels, 30), cheap, channel_axis=1).compute(scheduler="sync")
    assert len(caught) == 1
    assert_allclose(lazy, result.estimate, rtol=1e-4)


def test_a_module_calibrates_in_fit_stores_that_and_never_calibrates_a_batch(channels, cheap):
    batch, layer = torch.from_numpy(channels), SPDA(cheap)
    with pytest.warns(DataWarning, match="call fit"):
        unfitted = layer(batch[:1, 1:2])
    with pytest.warns(DataWarning, match="variance than mean"):
        assert torch.equal(unfitted, SPDA(cheap, gain=1, offset=0)(batch[:1, 1:2]))
    with pytest.warns(DataWarning, match="were calibrated"):
        layer.fit(batch)
    assert_allclose(layer.calibration.gain.ravel(), [4, 60, 1], rtol=0.25)
    assert layer.get_extra_state()["format_version"] == 4
    fresh, part = SPDA(), batch[0, :, :24, :24]
    fresh.load_state_dict(layer.state_dict())
    for restored in (fresh, pickle.loads(pickle.dumps(layer))):
        assert torch.equal(restored(part), layer(part))
    assert fresh.fit(batch[:, 2:]).calibration is None


@pytest.mark.parametrize("output", ["b.npz", "b.ome.zarr"])
def test_the_command_records_each_channels_calibration(channels, tmp_path, capsys, output):
    source = tmp_path / output.replace("b", "a", 1).replace("npz", "ome.tif")
    formats.write(source, formats.Image(channels, "TCYX"), {})
    assert (
        main(["denoise", str(source), "-o", str(tmp_path / output), "--preset", "instant", "--preview"]) == 0
    )
    assert capsys.readouterr().err.count("in channel 0") == 1
    if output.endswith("npz"):
        written = json.loads(str(np.load(tmp_path / output)["spda"]))
    else:
        text = "".join(
            path.read_text() for path in (tmp_path / output).glob("[.z][za][ar][tr]*") if path.is_file()
        )
        written, _ = json.JSONDecoder().raw_decode(text[text.index("{", text.index('"spda"')) :])
    assert_allclose(written["calibration"]["gain"], [4, 60, 1], rtol=0.25)


def test_gaps_marked_by_negative_values_are_no_read_noise(random):
    for marked in (X // 20 == 3, (X == 7) & (Y == 9)):
        with pytest.raises(ValueError, match="negative"):
            said(np.where(marked, -1, random.poisson(SCENE)))


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensor")
def test_other_libraries_masks_mark_missing_pixels(counts, cheap):
    mask = np.eye(*counts.shape, dtype=bool)
    spoilt, expected = np.where(mask, 999.0, counts), denoise(counts * 1.0, cheap, mask=mask)
    tensor = torch.masked.masked_tensor(torch.from_numpy(spoilt), torch.from_numpy(~mask))
    for given in (Masked(spoilt, mask), tensor, [Masked(spoilt, mask)]):
        assert_array_equal(np.asarray(denoise(given, cheap)).squeeze(), expected)


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_spreads_beyond_a_cell_is_not_taken_for_the_scene(seed):
    random = np.random.default_rng(seed)
    noise = convolve(random.normal(size=SCENE.shape), np.outer([0.5, 0.5], [0.5, 0.5]))
    for axis in (0, 1):
        noise = lfilter([0.65], [1, -0.35], noise, axis)
    frame = (100 + 4 * SCENE + 30 * noise + random.normal(0, 2, SCENE.shape)).round()
    assert 0.7 < estimate_calibration(frame).variance(frame.mean()) / 30**2 < 1.4
