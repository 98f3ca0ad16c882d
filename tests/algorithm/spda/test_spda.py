"""The paper's method, its settings and its dictionaries."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from spda_torch import PRESETS, AutoSettings, Settings, WienerStep, denoise, denoise_detailed
from spda_torch._algorithm.spda.atoms import SHIPPED_PEAKS, shipped_atoms, shipped_path
from spda_torch._algorithm.spda.dictionary_file import load_dictionary, save_dictionary
from spda_torch._algorithm.spda.frames import Frame
from spda_torch._numerics.chunks import chunk_elements


def test_paper_follows_table_one():
    paper = PRESETS["paper"]
    assert (paper.patch_size, Settings().cardinality, paper.group_size, paper.rounds) == (20, 2, 50, 5)
    assert (paper.first_iterations, paper.iterations, paper.passes, paper.binning) == (2, 20, 2, 1)
    assert PRESETS["paper-binned"].binning == 3


@pytest.mark.parametrize("preset", ["paper", "fast", "auto"])
def test_beats_the_best_gaussian_blur(preset, scene, draw, run):
    counts = draw(4 * scene)
    blurred = min(np.mean((gaussian_filter(counts * 1.0, s) - 4 * scene) ** 2) for s in (1, 1.5, 2, 3))
    assert np.mean((run(counts, preset)[0] - 4 * scene) ** 2) < 0.8 * blurred


def test_a_full_last_search_finds_detail_that_a_binned_one_cannot_see(draw):
    stripes = np.where(np.arange(32) % 2, 30.0, 10.0) * np.ones((32, 1))
    atoms, counts = stripes[None, :8, :8], draw(stripes)
    binned = Settings(patch_size=8, cardinality=0, significance=3, rounds=2, passes=1, search_binning=2)
    binned = replace(binned, first_iterations=0, iterations=0)

    def atoms_taken(settings):
        (run,) = denoise_detailed(counts, settings, dictionary=atoms).fits[0].runs.values()
        return run.cardinality.float().mean()

    assert atoms_taken(binned) == 0
    assert atoms_taken(replace(binned, full_last_search=True)) == 1


def test_history_has_each_pass_and_round(scene, draw, run):
    settings = Settings(patch_size=8, group_size=16, rounds=2, passes=2)
    estimate, fit = run(draw(2 * scene), settings, history=True)
    (learnt,) = fit.runs.values()
    assert len(learnt.history) == 6
    np.testing.assert_allclose(learnt.history[-1], estimate, rtol=0.02)
    assert learnt.cardinality.shape == (57, 57)
    assert learnt.groups.flatten().bincount().min() == 16


@pytest.mark.parametrize("preset", ["paper", "paper-binned", "auto"])
def test_a_stack_is_its_images_even_if_they_converge_at_different_times(preset, scene, draw):
    stack = np.stack([draw(peak * scene[:44, :44]) for peak in (0.5, 2, 30)])
    alone = np.stack([denoise(image, preset) for image in stack])
    np.testing.assert_allclose(denoise(stack, preset), alone, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("preset", ["fast", replace(PRESETS["paper"], rounds=2)])
def test_chunk_size_changes_nothing(preset, scene, draw, run):
    counts = draw(2 * scene[:48, :48])
    with chunk_elements(2**16):
        small = run(counts, preset)[0]
    np.testing.assert_allclose(small, run(counts, preset)[0], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("binning", "stride", "phases"), [(1, 2, 4), (3, 1, 2), (4, 2, 4)])
def test_every_phase_returns_a_ramp_to_its_place(binning, stride, phases):
    ramp = torch.arange(41.0)[:, None] + 2 * torch.arange(37.0)
    frame = Frame((41, 37), binning, 8, stride, phases)
    back = frame.enlarge(frame.shrink(ramp[None, None])) / binning**2
    assert len(set(frame.shifts)) == phases
    torch.testing.assert_close(back[0, :, 6:-6, 6:-6], ramp[6:-6, 6:-6].expand(phases, -1, -1))


@pytest.mark.parametrize(("peak", "trained"), [(0.1, 0.2), (1, 2), (9, 18)])
def test_the_dictionary_is_chosen_by_the_peak(peak, trained, scene, draw):
    counts = torch.tensor(draw(peak * np.kron(scene, np.ones((2, 2)))), dtype=torch.float32)
    np.testing.assert_array_equal(
        shipped_atoms(counts[None], None)[0], load_dictionary(shipped_path(trained))
    )


@pytest.mark.parametrize("peak", SHIPPED_PEAKS)
def test_shipped_dictionaries_are_square_and_normalised(peak):
    atoms = load_dictionary(shipped_path(peak))
    assert atoms.shape == (400, 20, 20)
    np.testing.assert_allclose((atoms**2).mean((1, 2)), 1, atol=1e-3)


def test_dictionary_files_round_trip_and_refuse_what_they_cannot_read(tmp_path):
    path, atoms = tmp_path / "atoms.npz", np.random.default_rng(0).random((3, 4, 4), np.float32)
    save_dictionary(path, atoms)
    np.testing.assert_array_equal(load_dictionary(path), atoms)
    np.savez(path, format_version=1, atoms=atoms)  # the layout of format 1, which must always open
    np.testing.assert_array_equal(load_dictionary(path), atoms)
    np.savez(path, format_version=2, atoms=atoms)
    with pytest.raises(ValueError, match="upgrade"):
        load_dictionary(path)
    np.savez(path, format_version=1, atoms=np.array([{}]))
    with pytest.raises(ValueError, match="not a dictionary file"):
        load_dictionary(path)


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: Settings(patch_size=1), ValueError, "patch_size"),
        (lambda: Settings(rounds=2.5), TypeError, "rounds"),
        (lambda: Settings(ridge=float("nan")), ValueError, "ridge"),
        (lambda: Settings(cardinality=9), ValueError, "max_cardinality"),
        (lambda: Settings(stride=21), ValueError, "stride"),
        (lambda: WienerStep(patch_size=8, group_size=8, reach=2, strength=1), ValueError, "reach"),
        (lambda: AutoSettings(scales=(Settings(), Settings())), ValueError, "once"),
        (lambda: Settings(newton_steps=0), ValueError, "newton_steps"),
        (lambda: replace(PRESETS["fast"].filters[0][0], spacing=0), ValueError, "spacing"),
        (lambda: AutoSettings(scales=(), folds=1), ValueError, "folds"),
        (lambda: AutoSettings(scales=(), filter_share=1.5), ValueError, "filter_share"),
    ],
)
def test_bad_settings_name_the_field(make, error, cause):
    with pytest.raises(error, match=cause):
        make()
