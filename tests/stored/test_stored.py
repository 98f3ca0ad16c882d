"""What earlier releases stored must still open. They wrote the files here: never write those again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import spda_torch
from spda_torch import SPDA

HERE = Path(__file__).parent
RELEASED = torch.load(HERE / "written_by_38d9786.pt", weights_only=True)
LATER = torch.load(HERE / "written_by_4dd2f70.pt", weights_only=True)


def decibels_lost(estimate, former, clean):
    return float(10 * ((estimate - clean).square().mean() / (former - clean).square().mean()).log10())


@pytest.mark.parametrize("form", ["state", "pickle"])
def test_a_module_stored_in_format_one_gives_what_it_gave(form):
    stored = torch.load(HERE / "module_format_1.pt", weights_only=True)
    if form == "state":
        layer = SPDA()
        layer.load_state_dict(stored["state"])
    else:
        layer = pickle.loads(stored["pickle"])
    assert layer.fitted
    torch.testing.assert_close(layer(stored["counts"]), stored["estimate"], rtol=0.01, atol=0)


def test_a_module_stored_in_format_two_keeps_its_map():
    layer, gain = SPDA(), torch.linspace(1, 3, 12).reshape(3, 4)
    layer.load_state_dict(torch.load(HERE / "module_format_2.pt", weights_only=True))
    torch.testing.assert_close(layer(5 * gain + 100), 5 * gain + 100, rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", RELEASED["modules"])
def test_a_fitted_preset_scores_as_it_did(name):
    stored, layer = RELEASED["modules"][name], SPDA()
    layer.load_state_dict(stored["state"])
    clean = stored["peak"] * RELEASED["clean"]
    assert decibels_lost(layer(stored["counts"]), stored["estimate"], clean) < 0.1


def test_a_pickled_module_keeps_its_units_and_its_fit():
    layer = pickle.loads(RELEASED["pickles"]["module"])
    estimate, clean = layer(2 * RELEASED["counts"] + 100), 6 * RELEASED["clean"][:24, :24] + 100
    assert layer.fitted
    assert decibels_lost(estimate, RELEASED["module_estimate"], clean) < 0.1


@pytest.mark.parametrize("name", ["auto", "fast", "paper", "paper-binned"])
def test_pickled_settings_still_denoise(name):
    settings = pickle.loads(RELEASED["pickles"]["presets"])[name]
    counts, clean = RELEASED["counts"].numpy(), 3 * RELEASED["clean"][:24, :24].numpy()
    estimate = spda_torch.denoise(counts, settings)
    assert np.mean((estimate - clean) ** 2) < 0.5 * np.mean((counts - clean) ** 2)


def test_pickled_results_open_whole():
    result = pickle.loads(RELEASED["pickles"]["result"])
    assert result.estimate.sum() == pytest.approx(int(RELEASED["counts"].sum()), rel=1e-4)
    assert sum(result.fits[0].scales.values()) == pytest.approx(1)
    assert result.settings.scales[0].patch_size == 4
    assert "held_out_gain" in repr(result)
    assert pickle.loads(RELEASED["pickles"]["calibration"]) == spda_torch.Calibration(2.0, 100.0)


def test_a_dictionary_in_format_one_holds_its_atoms():
    atoms = spda_torch.load_dictionary(HERE / "dictionary_format_1.npz")
    np.testing.assert_array_equal(atoms, np.arange(48).reshape(3, 4, 4))


@pytest.mark.parametrize("name", LATER["modules"])
def test_a_module_with_maps_a_psf_or_a_joint_axis_scores_as_it_did(name):
    stored, layer = LATER["modules"][name], SPDA()
    layer.load_state_dict(stored["state"])
    assert decibels_lost(layer(stored["counts"]), stored["estimate"], stored["clean"]) < 0.1


def test_a_pickled_module_keeps_its_psf():
    stored, layer = LATER["modules"]["fast, psf"], pickle.loads(LATER["pickles"]["module"])
    assert decibels_lost(layer(stored["counts"]), stored["estimate"], stored["clean"]) < 0.1


@pytest.mark.parametrize("name", ["auto", "fast", "paper", "paper-binned"])
def test_settings_pickled_by_the_second_release_still_denoise(name):
    settings = pickle.loads(LATER["pickles"]["presets"])[name]
    estimate = spda_torch.denoise(LATER["counts"], settings)
    assert decibels_lost(estimate, LATER["counts"], LATER["clean"]) < -3


def test_results_pickled_by_the_second_release_open_whole():
    result = pickle.loads(LATER["pickles"]["result"])
    assert result.estimate.sum() == pytest.approx(int(LATER["counts"].sum()), rel=1e-4)
    assert sum(result.scales.values()) == pytest.approx(1)
    assert "held_out_gain" in repr(result)
    assert pickle.loads(LATER["pickles"]["calibration"]) == spda_torch.Calibration(2.0, 100.0)
    assert isinstance(pickle.loads(LATER["pickles"]["warning"]), spda_torch.DataWarning)
