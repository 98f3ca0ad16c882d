"""Results, seeds, progress and dictionaries."""

import inspect

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import spda_torch
from spda_torch import denoise, denoise_detailed, train_dictionary
from spda_torch._arrays.api import _Keywords
from spda_torch._tiling import samples
from spda_torch._tiling.images import Images


def test_the_overloads_have_every_keyword_of_denoise():
    signature = inspect.getfullargspec(denoise)
    assert _Keywords.__annotations__ == {name: signature.annotations[name] for name in signature.kwonlyargs}


def test_the_detailed_result_holds_the_same_estimate(counts, scene):
    result = denoise_detailed(counts, "fast")
    assert_array_equal(result.estimate, denoise(counts, "fast"))
    assert np.mean((result.estimate - scene) ** 2) < np.mean((counts - scene) ** 2) / 4
    assert result.settings == spda_torch.PRESETS["fast"]
    assert result.held_out_gain == pytest.approx(result.fits[0].held_out_gain)
    assert result.scales == pytest.approx(result.fits[0].scales)


def test_history_is_kept_on_request(counts, cheap):
    result = denoise_detailed(counts, cheap, history=True)
    assert (result.held_out_gain, result.scales) == (None, {cheap.label: 1})
    np.testing.assert_allclose(result.fits[0].runs[cheap.label].history[-1], result.estimate, rtol=1e-6)
    assert denoise_detailed(counts, cheap).fits[0].runs[cheap.label].history == ()


def test_the_seed_decides_the_result(counts, cheap_auto):
    first = denoise(counts, cheap_auto, seed=np.int64(5))
    assert_array_equal(first, denoise(counts, cheap_auto, seed=5))
    assert not np.array_equal(first, denoise(counts, cheap_auto, seed=6))


def test_progress_is_drawn_on_standard_error_only_when_asked(counts, cheap, capsys):
    denoise(counts, cheap)
    assert capsys.readouterr() == ("", "")
    denoise(counts, cheap, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "%|" in err


def test_a_dictionary_is_an_array_or_a_path(cheap, random, tmp_path):
    y, x = np.mgrid[:36, :36]
    scene = 2 + 10 * ((x + y) % 3 == 0)
    counts = random.poisson(scene)
    atoms = np.stack([np.roll(np.log(scene), shift, 0)[:6, :6] for shift in range(3)])
    spda_torch.save_dictionary(tmp_path / "atoms.npz", atoms)
    result = denoise_detailed(counts, cheap, dictionary=atoms)
    assert result.settings.patch_size == 6
    assert np.abs(result.estimate - scene).mean() < np.abs(denoise(counts, cheap) - scene).mean() / 2
    for same in (tmp_path / "atoms.npz", str(tmp_path / "atoms.npz"), torch.from_numpy(atoms)):
        assert_array_equal(denoise(counts, cheap, dictionary=same), result.estimate)


def test_training_scales_clean_images_of_any_sizes_to_the_peak(scene):
    clean = [scene, torch.from_numpy(scene[:20, :25] * 32), scene.T / 16]
    atoms = train_dictionary(clean, peak=8, patch_size=6)
    assert (atoms.dtype, atoms.shape[1:]) == (np.float32, (6, 6))
    assert_array_equal(atoms, train_dictionary([scene, scene[:20, :25], scene.T], patch_size=6))
    assert not np.array_equal(atoms, train_dictionary(clean, peak=1, patch_size=6))


def test_learning_reads_a_bounded_sample_from_all_the_images():
    sources = [Images(np.broadcast_to(level, (3000, 2000))) for level in (1, 2, 3)]
    _, crops = samples.sample(sources, 128, seed=0, check=True)
    assert samples.MOST_PIXELS / 2 < sum(crop.counts.size for crop in crops) <= samples.MOST_PIXELS
    assert {crop.counts.mean() for crop in crops} == {1, 2, 3}


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        ([], {}, "empty"),
        (np.ones((30, 30)), {}, "sequence of 2-D images"),
        ([np.ones((9, 30))], {}, "at least one patch"),
        ([np.zeros((30, 30))], {"peak": 1}, "no photons"),
        ([-np.ones((30, 30))], {}, "negative"),
        ([np.ones((30, 30))], {"peak": 0}, "peak"),
        ([np.ones((30, 30))], {"patch_size": 1}, "patch_size"),
    ],
)
def test_bad_training_input_is_named(images, options, message):
    with pytest.raises(ValueError, match=message):
        train_dictionary(images, **options)
