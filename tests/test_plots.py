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


def test_a_log_stretch_spaces_decades_evenly_and_tells_empty_pixels_from_missing_ones():
    image = np.array([[0, -1, np.nan], [0.1, 1, 10]])
    drawn = plots.images({"image": image}, stretch="log", black=0.01, white=100).axes[0].images[0]
    greys = drawn.norm(drawn.get_array())
    np.testing.assert_allclose(greys.filled(-1), [[0, 0, -1], [0.25, 0.5, 0.75]])


@pytest.mark.parametrize(
    ("image", "limits"), [(CLEAN, (0.5, 4)), (CLEAN**20, (4**20 / 1e5, 4**20)), (0 * CLEAN, (0.5, 1))]
)
def test_a_log_stretch_finds_its_own_limits(image, limits):
    assert plots.images({"image": image}, stretch="log").axes[0].images[0].get_clim() == limits


def test_significance_takes_the_units_and_missing_pixels_of_denoise():
    exposure = np.linspace(5, 20, 31) * np.ones((37, 1))
    mask = np.zeros(CLEAN.shape, bool)
    mask[:, 3] = True
    photons = np.random.default_rng(0).poisson(CLEAN * exposure)
    photons[8, 20] += 60
    photons[mask] = 5000
    figure = plots.significance(
        3 * photons + 100, 3 * CLEAN + 100, mask=mask, exposure=exposure, gain=3, offset=100
    )
    sigmas = figure.axes[0].images[0].get_array()
    np.testing.assert_array_equal(sigmas.mask, mask)
    assert np.argwhere(np.abs(sigmas.filled(0)) > 5).tolist() == [[8, 20]]


def test_a_large_map_keeps_its_missed_points_and_its_coordinates():
    estimate = np.linspace(0.1, 2, 1200) * np.ones((9, 1))
    counts = np.random.default_rng(0).poisson(estimate)
    counts[4, 700] = 40
    drawn = plots.significance(counts, estimate).axes[0].images[0]
    assert np.argwhere(drawn.get_array() > 6).tolist() == [[1, 233]]
    assert drawn.get_extent() == [-0.5, 1199.5, 8.5, -0.5]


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
    with pytest.raises(ValueError, match="estimate has shape"):
        plots.significance(COUNTS, CLEAN.T)
    with pytest.raises(ValueError, match="'linear' or 'log'"):
        plots.images({"clean": CLEAN}, stretch="sqrt")
    with pytest.raises(ValueError, match="positive"):
        plots.images({"clean": CLEAN}, stretch="log", black=0)
    with pytest.raises(TypeError, match="denoise_detailed"):
        plots.cardinality(result.estimate)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plots\]"):
        plots.images({"clean": CLEAN})
