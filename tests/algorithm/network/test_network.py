"""The network: its weights, any brightness and shape, and the preset that is nothing else."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

from spda_torch import SPDA, denoise, denoise_detailed
from spda_torch._algorithm import pipeline
from spda_torch._algorithm.network import rates
from spda_torch._algorithm.network.layers import kernel_shapes
from spda_torch._algorithm.network.weights import SHIPPED, load_weights

PICTURE = data.camera().reshape(128, 4, 128, 4).mean((1, 3)) / 255 + 0.02


def error(estimate, clean):
    return np.mean((estimate - clean) ** 2)


def test_the_weights_are_small_plain_arrays_of_the_expected_shapes():
    assert SHIPPED.stat().st_size < 4e6
    with np.load(SHIPPED, allow_pickle=False) as arrays:
        assert {name: arrays[name].shape for name in arrays if arrays[name].ndim == 4} == kernel_shapes()


@pytest.mark.parametrize("peak", [0.3, 5, 100])
def test_instant_beats_the_best_blur_and_keeps_the_flux(peak, draw):
    counts = draw(peak * PICTURE)
    estimate = denoise(counts, "instant")
    blurs = [
        error(gaussian_filter(1.0 * counts, sigma), peak * PICTURE) for sigma in np.geomspace(0.3, 20, 25)
    ]
    assert error(estimate, peak * PICTURE) < 0.9 * min(blurs)
    assert estimate.sum(dtype=float) == pytest.approx(counts.sum(), rel=1e-5)


@pytest.mark.parametrize("peak", [0.001, 0.02, 1e3, 1e4, 1e6])
def test_no_brightness_makes_it_worse_than_the_counts(peak, draw):
    counts = draw(peak * PICTURE)
    assert error(denoise(counts, "instant"), peak * PICTURE) < 1.02 * error(counts, peak * PICTURE)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (5, 3), (37, 31), (67, 128)])
def test_any_shape_keeps_its_level(shape, draw):
    counts = draw(np.full(shape, 50))
    np.testing.assert_allclose(denoise(counts, "instant"), counts.mean(), rtol=0.12)


def test_an_exposure_map_leaves_no_trace(draw):
    y, x = np.indices(PICTURE.shape)
    exposure = np.where((x // 20 + y // 28) % 2, 0.25, 1.75) * (abs(x - 70) > 1)
    ratio = denoise(draw(6 * PICTURE * exposure), "instant", exposure=exposure) / (6 * PICTURE)
    short, long = (np.median(ratio[exposure == each]) for each in (0.25, 1.75))
    assert short == pytest.approx(1, abs=0.06)
    assert long == pytest.approx(1, abs=0.06)


def test_tiles_show_no_seam(draw, monkeypatch):
    clean = 2 * gaussian_filter(np.kron(PICTURE, np.ones((2, 2))), 1)
    counts = draw(clean)
    whole = denoise(counts, "instant")
    monkeypatch.setattr(pipeline, "tile_side", lambda settings: 160)
    tiled = denoise(counts, "instant")
    assert not np.array_equal(tiled, whole)
    seams = np.s_[:, 100:156]
    assert error(tiled[seams], clean[seams]) < 1.05 * error(whole[seams], clean[seams])
    steps = [abs(np.diff(image[seams])).mean(0) for image in (tiled, whole)]
    assert (steps[0] < 1.2 * steps[1]).all()


def test_a_module_gives_the_same_whether_fitted_or_not(draw):
    counts = torch.from_numpy(draw(2 * PICTURE[:48, :48]))
    result = denoise_detailed(counts, "instant")
    assert (result.scales, result.held_out_gain) == ({"network": 1}, None)
    for layer in (SPDA("instant"), SPDA("instant").fit(counts)):
        torch.testing.assert_close(layer(counts), result.estimate)


@pytest.mark.parametrize("preset", ["paper", "paper-binned"])
@pytest.mark.parametrize("extra", [{}, {"psf": np.ones((3, 3))}, {"joint_axis": 0}], ids=str)
def test_the_papers_presets_never_use_it(preset, extra, draw, monkeypatch):
    monkeypatch.setattr(rates, "load_weights", None)
    counts = draw(np.stack([3 * PICTURE[30:54, 40:64]] * 2))
    assert denoise(counts, preset, **extra).sum() == pytest.approx(counts.sum(), rel=0.01)


def test_training_goes_on_from_where_it_stopped(tmp_path):
    script = Path(__file__).parents[3] / "scripts" / "network" / "train.py"
    found = []
    for steps in ("1", "2"):
        done = subprocess.run([sys.executable, script, tmp_path, "--steps", steps], capture_output=True)
        assert done.stdout.split()[:1] == [steps.encode()], done.stderr
        found.append(load_weights.__wrapped__(torch.device("cpu"), tmp_path / "weights.npz")["last"])
    assert not torch.equal(*found)
