import sys

import numpy as np
import pytest
import torch

import spda_torch
from spda_torch import plots

pyplot = pytest.importorskip("matplotlib.pyplot")
pyplot.switch_backend("agg")

CLEAN = np.where(np.add.outer(np.arange(37), np.arange(31)) > 30, 4.0, 1.0)
COUNTS = np.random.default_rng(0).poisson(CLEAN)
SETTINGS = spda_torch.Settings(patch_size=5, group_size=8, rounds=2, iterations=2, passes=2, binning=2)


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    return spda_torch.denoise_detailed(COUNTS, SETTINGS, history=True)


@pytest.fixture
def run(result):
    return result.fits[0].runs[SETTINGS.label]


def test_images_share_the_scale_of_the_last_and_keep_their_titles():
    panels = plots.images({r"$\odd$": torch.from_numpy(COUNTS), "clean": CLEAN}).axes[:2]
    assert [axes.get_title() for axes in panels] == [r"$\odd$", "clean"]
    assert [axes.images[0].get_clim() for axes in panels] == [(0, 4), (0, 4)]
    np.testing.assert_array_equal(panels[0].images[0].get_array(), COUNTS)


def test_each_colour_marks_one_whole_group_beside_its_patches(result, run):
    overview, *cells = plots.groups(result, COUNTS).axes
    assert len(overview.collections) == 5
    for dots, cell in zip(overview.collections, cells[::6], strict=True):
        corners = (dots.get_offsets()[:, ::-1] - 4.5).astype(int)
        (label,) = run.groups[tuple(corners.T // 2)].unique()
        assert len(corners) == (run.groups == label).sum()
        row, column = corners[0]
        np.testing.assert_array_equal(
            cell.images[0].get_array(), COUNTS[row : row + 10, column : column + 10]
        )


def test_atoms_are_spread_over_the_dictionary_and_scaled_one_by_one():
    dictionary = np.array([3, 0, 0, 0, -5])[:, None, None] * np.ones((2, 2))
    (axes,) = plots.atoms(dictionary, count=3).axes
    assert axes.get_title() == "3 of 5 atoms"
    assert axes.images[0].get_array()[1].compressed().tolist() == [1, 1, 0, 0, -1, -1]


def test_a_result_shows_its_dictionary_and_cardinalities(result, run):
    assert plots.atoms(result).axes[0].get_title().endswith(f"of {len(run.dictionary)} atoms")
    np.testing.assert_array_equal(plots.cardinality(result).axes[0].images[0].get_array(), run.cardinality)


def test_the_last_psnr_is_that_of_the_estimate(result):
    lines = plots.psnr_by_round(result, CLEAN).axes[0].lines
    assert [len(line.get_ydata()) for line in lines] == [3, 3]
    expected = 10 * np.log10(16 / np.mean((result.estimate - CLEAN) ** 2))
    assert lines[-1].get_ydata()[-1] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("counts", "preset", "message"),
    [(COUNTS, SETTINGS, "history=True"), ([COUNTS] * 2, SETTINGS, "2 images"), (COUNTS, "fast", "scales")],
)
def test_an_unsuitable_result_is_named(counts, preset, message):
    with pytest.raises(ValueError, match=message):
        plots.groups(spda_torch.denoise_detailed(counts, preset), COUNTS)


def test_unsuitable_images_are_named(result):
    with pytest.raises(ValueError, match="empty"):
        plots.images({})
    with pytest.raises(ValueError, match="'stack' has shape"):
        plots.images({"stack": COUNTS[None]})
    with pytest.raises(ValueError, match=r"shape \(37, 31\)"):
        plots.psnr_by_round(result, CLEAN.T)
    with pytest.raises(TypeError, match="denoise_detailed"):
        plots.cardinality(result.estimate)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plots\]"):
        plots.images({"clean": CLEAN})
