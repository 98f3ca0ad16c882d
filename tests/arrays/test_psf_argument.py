"""`psf`: what is accepted, what the algorithm is given, and how its tiles are put together."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import convolve

from spda_torch import SPDA, DataWarning, denoise, denoise_detailed
from spda_torch._algorithm import pipeline
from spda_torch._tiling.psf import Psf


def gaussian(side, sigma):
    line = np.exp(-0.5 * ((np.arange(side) - side // 2) / sigma) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def kernel_of(psf):
    return Psf.of(psf, joint=False).kernels[0, 0]


@pytest.fixture
def two_tiles(monkeypatch):
    monkeypatch.setattr(pipeline, "tile_side", lambda settings: 80)
    monkeypatch.setattr(pipeline, "TILE_OVERLAP", 16)


@pytest.mark.parametrize("factor", [1e-300, 7, 1e308])
def test_it_is_normalised_at_any_scale(factor):
    psf = gaussian(7, 1.5)
    assert_allclose(kernel_of(psf / psf.max() * factor), psf, rtol=1e-6)


def test_the_centre_of_an_even_size_is_at_half_its_length():
    assert_allclose(kernel_of([[1, 2], [3, 4]]), np.array([[1, 2, 0], [3, 4, 0], [0, 0, 0]]) / 10)
    assert_allclose(kernel_of(torch.tensor([[0, 0, 3, 1]])), [[0, 0.75, 0.25]])


@pytest.mark.parametrize("psf", [[[5]], np.pad([[2.0]], 3), np.pad([[1]], (2, 1))])
def test_one_pixel_changes_nothing(counts, cheap_auto, psf):
    assert_array_equal(denoise(counts, cheap_auto, psf=psf), denoise(counts, cheap_auto))


def test_the_noise_of_a_measured_psf_is_removed_and_leaves_no_halo(random):
    clean = gaussian(41, 2)
    noise = random.normal(0, clean.max(), clean.shape)
    assert_allclose(kernel_of(clean + 1e-4 * noise), clean, atol=1e-3 * clean.max())
    with pytest.warns(DataWarning, match="taken as noise"):
        kernel = kernel_of(clean + 0.01 * noise)
    assert kernel.min() == 0
    assert kernel.sum() == pytest.approx(1)
    assert kernel[14:27, 14:27].sum() > 0.9  # clipping alone would leave 0.8


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.zeros((0, 3)), "empty"),
        (np.zeros((3, 3)), "empty"),
        ([[1, np.nan, 1]], "not finite"),
        ([[1, np.inf, 1]], "not finite"),
        (np.ma.masked_equal([[1, 2, 1]], 2), "not finite"),
        ([[-1, 5, -1]], "negative"),
        (-gaussian(5, 1), "negative"),
        (gaussian(41, 1) - 0.001, "negative"),
        ([1, 2, 1], "has shape"),
        (np.ones((2, 2, 3, 3)), "volume_psf"),
        (np.ones((3, 3), complex), "complex"),
        (np.ones((600, 3)), "too large for a tile: it is 601x3"),
        (gaussian(301, 60), "too large for a tile: 33% of its light"),
        (np.broadcast_to(1, (10**5, 10**5)), "too large"),
    ],
)
def test_what_is_wrong_is_named_at_once(counts, psf, message):
    for call in (lambda: denoise(da.from_array(counts), psf=psf), lambda: SPDA(psf=psf)):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_a_lopsided_psf_is_undone_and_not_flipped(random, cheap_auto):
    psf, scene = np.pad(gaussian(5, 0.8), ((0, 4), (4, 0))), np.ones((32, 32))
    scene[16, 14] = 3000
    counts = random.poisson(convolve(scene, psf, mode="reflect"))
    assert np.unravel_index(counts.argmax(), counts.shape) == (14, 16)
    estimate = denoise_detailed(counts, "fast", psf=psf).estimate
    assert np.unravel_index(estimate.argmax(), estimate.shape) == (16, 14)


@pytest.mark.parametrize("column", [46, 50, 66, 82])  # just outside a tile, just inside it, and mid-fade
def test_a_star_near_a_tiles_edge_leaves_no_ghost_and_keeps_its_flux(random, two_tiles, column):
    psf, scene = gaussian(15, 2), np.linspace(2, 4, 32)[:, None] * np.ones(130)
    background = scene.copy()
    scene[16, column] += 1e5
    counts = random.poisson(convolve(scene, psf, mode="reflect"))
    estimate = denoise(counts, "fast", psf=psf)
    near = np.abs(np.arange(130) - column) <= 4
    assert (estimate - background)[:, near].sum() == pytest.approx(1e5, rel=0.02)
    assert estimate[:, ~near].max() < 4 * background.max()


def test_tiles_keep_the_flux_that_the_detector_saw_and_dask_agrees(random, two_tiles, cheap_auto):
    psf, scene = gaussian(9, 1.5), 2 + 20 * (np.arange(120) % 10 < 2) * np.ones((24, 1))
    exposure = 1 + 3 * (np.arange(120) % 10 < 2) * np.ones((24, 1))
    counts = random.poisson(exposure * convolve(scene, psf, mode="reflect"))
    estimate = denoise(counts, cheap_auto, psf=psf, exposure=exposure)
    assert (exposure * convolve(estimate, psf, mode="reflect")).sum() == pytest.approx(counts.sum(), rel=2e-3)
    lazy = denoise(da.from_array(counts, 50), cheap_auto, psf=psf, exposure=exposure)
    assert_allclose(lazy.compute(scheduler="sync"), estimate, rtol=1e-4, atol=1e-5)


def test_a_module_uses_and_stores_its_psf(counts, cheap_auto):
    psf, counts = 3 * gaussian(6, 1), torch.from_numpy(counts)
    layer, fresh = SPDA(cheap_auto, psf=psf), SPDA()
    assert_array_equal(layer(counts), denoise(counts, cheap_auto, psf=psf))
    assert not torch.equal(layer.fit(counts)(counts), SPDA(cheap_auto).fit(counts)(counts))
    fresh.load_state_dict(layer.state_dict())
    for copy in (fresh, pickle.loads(pickle.dumps(layer))):
        assert_array_equal(copy(counts), layer(counts))


def test_a_state_is_written_in_the_oldest_format_that_holds_it():
    layers = [SPDA(psf=[[1]]), SPDA(gain=np.ones((2, 2))), SPDA(psf=gaussian(6, 1)), SPDA(joint_axis=1)]
    assert [each.get_extra_state()["format_version"] for each in layers] == [1, 2, 3, 3]


def bead(random, shape):
    clean = np.exp(-0.5 * ((np.indices(shape).T - np.array(shape) // 2) ** 2).sum(-1).T / 1.6**2)
    return clean / clean.sum(), random.poisson(3000 * clean) + random.normal(0, 2, shape)


@pytest.mark.parametrize("shape", [(41, 41), (15, 16), (13, 21, 21)])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda kernel: kernel + 100, "level background"),
        (lambda kernel: np.pad(kernel.clip(0), (0, 14)), "far from the centre"),
        (lambda kernel: np.fft.ifftshift(kernel.clip(0)), "in the corners"),
    ],
)
def test_a_bead_as_it_was_measured_is_mended_with_a_warning(random, shape, spoil, message):
    clean, measured = bead(random, shape)
    with pytest.warns(DataWarning, match=message):
        psf = Psf.of(None, True, spoil(measured)) if len(shape) == 3 else Psf.of(spoil(measured), False)
    point = np.zeros(shape[-3:] if len(shape) == 3 else (1, *shape))
    point[tuple(side // 2 for side in point.shape)] = 1
    assert np.abs(psf.blur(point) - clean).sum() < 0.15


RADII = np.hypot(*np.mgrid[-7:8, -7:8])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "psf", [1 / (1 + RADII), np.ones((9, 9)), gaussian(9, 6), np.exp(-((RADII - 5) ** 2))]
)
def test_wings_and_flat_or_hollow_shapes_are_left_as_they_are(psf):
    assert_allclose(kernel_of(psf), psf / psf.sum(), rtol=1e-5)


def test_a_stack_that_comes_to_a_focus_is_named_a_volume(random):
    with pytest.warns(DataWarning, match="volume_psf"):
        Psf.of(np.stack([gaussian(15, 1 + abs(z) / 2) for z in range(-3, 4)]), joint=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Psf.of(np.stack([gaussian(15, 1 + energy / 2) for energy in range(7)]), joint=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"volume_psf": np.ones((3, 3, 3))}, "needs joint_axis"),
        ({"volume_psf": np.ones((3, 3)), "joint_axis": 1}, "slices, rows, columns"),
        ({"volume_psf": np.ones((3, 3, 3)), "psf": np.ones((3, 3)), "joint_axis": 1}, "both"),
        ({"volume_psf": np.ones((2, 3, 3, 3)), "joint_axis": 1}, "channel_axis"),
        ({"volume_psf": np.ones((3, 3, 3, 3)), "joint_axis": 1, "channel_axis": 0}, "for 3 channels"),
        ({"psf": np.ones((2, 3, 3))}, "channel_axis"),
        ({"psf": np.ones((3, 3, 3)), "joint_axis": 1}, "volume_psf"),
    ],
)
def test_a_psf_that_does_not_fit_the_axes_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        denoise(np.ones((2, 5, 8, 8)), **arguments)


@pytest.mark.parametrize("name", ["psf", "joint psf", "volume_psf"])
def test_each_channel_gets_its_own_psf_in_memory_lazily_and_in_a_stored_module(random, name):
    kernels = np.stack([gaussian(7, 0.8), gaussian(7, 1.5)])
    kernels = kernels[:, None] * np.array([1, 2, 1])[:, None, None] if name == "volume_psf" else kernels
    counts = random.poisson(2 + 9 * np.tri(16), (2, 16, 16) if name == "psf" else (2, 3, 16, 16))
    name, joint = name.split()[-1], {"joint_axis": None if name == "psf" else -3}
    alone = denoise(counts[1], "instant", **joint, **{name: kernels[1]})
    layer = pickle.loads(pickle.dumps(SPDA("instant", **joint, **{name: kernels})))
    lazy = denoise(da.from_array(counts), "instant", channel_axis=0, **joint, **{name: kernels})
    for second in (lazy[1].compute(scheduler="sync"), layer(torch.tensor(counts)[None])[0, 1]):
        assert_allclose(second, alone, rtol=1e-3)
    assert layer.fit(counts).fitted
