"""`joint_axis`: how cubes are cut, given to the algorithm and put together. Most use a stand-in for it."""

import io
import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import distance_transform_edt, uniform_filter

from spda_torch import PRESETS, SPDA, DataWarning, denoise, denoise_detailed
from spda_torch._algorithm.results import Fit, Recipe
from spda_torch._tiling import tiling
from spda_torch._tiling.progress import LISTENER
from spda_torch._tiling.psf import Psf
from spda_torch._tiling.solvers import Learning


@pytest.fixture
def small_cubes(monkeypatch):
    limits = tiling.CubeLimits(voxels=10 * 32**2, side=48, overlap=8, planes=10, plane_overlap=4)
    monkeypatch.setattr(tiling, "CUBE", limits)


@pytest.fixture
def cubes(monkeypatch, small_cubes):
    """Record the algorithm's calls, and replace it by a mean over 3x3x3 voxels that keeps planes' fluxes."""
    recorded = []

    def restore_jointly(photons, exposure, settings, atoms, options, recipe=None):
        recorded.append((photons, exposure, options, recipe))
        counts = photons.double().numpy()
        exposed = np.ones_like(counts) if exposure is None else exposure.double().numpy()
        rate = uniform_filter(counts, 3) / np.maximum(uniform_filter(exposed, 3), 1e-9)
        nearest = distance_transform_edt(~exposed.any((1, 2)), return_indices=True)[1][0]
        rate = rate[nearest]
        flux, found = (values.sum((1, 2), keepdims=True) for values in (counts, rate * exposed))
        options.advance(1)
        fits = [Fit({"mean": 1.0}, held_out_gain=float(plane.max())) for plane in photons]
        estimate = rate * np.divide(flux, found, out=np.ones_like(flux), where=found > 0)
        return torch.from_numpy(estimate).float(), fits, Recipe({"planes": torch.tensor(len(photons))})

    monkeypatch.setattr("spda_torch._tiling.solvers.restore_jointly", restore_jointly)
    return recorded


def movie(planes, height, width):
    """A bright square on a slope, which pulses."""
    scene = np.linspace(1, 3, width) * np.ones((height, 1))
    scene[height // 4 : height // 2, width // 4 : width // 2] = 9
    return (2 + np.sin(np.arange(planes) / 3))[:, None, None] * scene


@pytest.mark.parametrize("width", [1, 61])
@pytest.mark.parametrize(
    "shape", [(2000, 64, 64), (2048, 256, 256), (3, 900, 700), (129, 20, 5000), (1, 9, 9)]
)
def test_tiles_stay_within_what_the_algorithm_takes_and_their_weights_sum_to_one(shape, width):
    cut = tiling.Tiling.of(Learning.of("auto", joint=True), Psf.of(np.ones((width, width)), True))
    tiles = cut.cover(shape)
    assert max(np.prod(tile.shape) for tile in tiles) <= 2**22
    assert (np.max([tile.shape for tile in tiles], 0) <= (128, 256, 256)).all()
    assert min(tile.shape[0] for tile in tiles) >= min(shape[0], 48)
    for length, spans in zip(shape, cut.spans(shape), strict=True):
        total = np.zeros(length)
        for span in spans:
            total[span.start : span.stop] += span.weights()
        assert_allclose(total, 1)


@pytest.mark.parametrize(("joint", "channel"), [(0, None), (1, None), (-1, None), (2, 0), (0, -1), (-1, 1)])
def test_the_axis_may_be_anywhere_and_the_others_stay_independent(cubes, random, joint, channel):
    stack = random.poisson([movie(5, 12, 14), 3 * movie(5, 12, 14)[::-1]])
    mask = random.random((12, 14)) < 0.1
    expected = np.stack([denoise(cube, joint_axis=0, mask=mask) for cube in stack])
    assert not np.allclose(expected[0, :1], denoise(stack[0, :1], joint_axis=0, mask=mask))
    moved = ((1,), (joint,)) if channel is None else ((1, 0), (joint, channel))
    result = denoise_detailed(np.moveaxis(stack, *moved), joint_axis=joint, channel_axis=channel, mask=mask)
    assert_array_equal(result.estimate, np.moveaxis(expected, *moved))
    assert_array_equal([result.estimate[region] for region in result.regions], expected.reshape(10, 12, 14))


def test_a_map_with_fewer_axes_lacks_the_first_ones_as_in_numpy(cubes, random):
    counts, exposure = random.poisson([movie(3, 12, 14)] * 3), random.uniform(1, 2, (3, 12, 14))
    whole = denoise(counts, joint_axis=0, exposure=np.broadcast_to(exposure, counts.shape))
    assert_array_equal(denoise(counts, joint_axis=0, exposure=exposure), whole)


def test_blocks_leave_no_seam_and_each_plane_keeps_its_flux(cubes, random, monkeypatch):
    counts, shares = random.poisson(40 * movie(27, 50, 60)), []
    token = LISTENER.set(shares.append)
    result = denoise_detailed(counts, joint_axis=0)
    LISTENER.reset(token)
    assert len(shares) == len(cubes) == 4 * 2 * 3
    assert sum(shares) == pytest.approx(1)
    assert_allclose(result.estimate.sum((1, 2)), counts.sum((1, 2)), rtol=2e-3)
    assert [fit.held_out_gain for fit in result.fits] == [counts[region].max() for region in result.regions]
    assert {region[0] for region in result.regions} == set(range(27))
    monkeypatch.setattr(tiling, "CUBE", tiling.CubeLimits(2**22, 256, 8, 128, 4))
    assert_allclose(result.estimate, denoise(counts, joint_axis=0), rtol=0.02)


def test_planes_share_one_unit_of_exposure_and_an_unexposed_one_is_filled(cubes):
    scene = np.round(movie(1, 12, 14)[0] * 5)
    exposure = np.array([100, 300, 0, 200, 700])[:, None, None]
    with pytest.warns(DataWarning, match="multiples of"):  # the scene has no noise
        result = denoise_detailed(scene * exposure / 100, joint_axis=0, exposure=exposure, gain=1, offset=0)
    assert_allclose(cubes[0][1][:, 0, 0], exposure.ravel() / 300, rtol=1e-6)
    assert_allclose(result.estimate, np.tile(uniform_filter(scene, 3) / 100, (5, 1, 1)), rtol=1e-5)
    assert [region[0] for region in result.regions] == [0, 1, 3, 4]


def test_planes_share_one_pedestal_which_is_taken_off_again(cubes, random):
    gain, offset = random.uniform(1.5, 2.5, (40, 40)), random.uniform(95, 105, (40, 40))
    scene = movie(1, 40, 40) * np.array([0.1, 0.2, 0.1, 30])[:, None, None]
    photons = random.poisson(scene) + random.normal(0, 1.5, scene.shape)
    estimate = denoise(photons * gain + offset, joint_axis=0, gain=gain, offset=offset)
    pedestals = cubes[0][0].numpy() - photons
    assert_allclose(pedestals, pedestals.mean(), atol=1e-3)
    assert pedestals.mean() == pytest.approx(1.5**2, rel=0.2)
    assert_allclose(((estimate - offset) / gain).mean((1, 2)), photons.mean((1, 2)), rtol=1e-4)


def test_a_gap_longer_than_a_block_is_filled_and_an_unobserved_cube_is_reported(cubes):
    warnings.filterwarnings("ignore", "the data has far less variance")  # the scene has no noise
    counts = np.stack([np.tile(np.round(10 * movie(1, 12, 14)), (40, 1, 1))] * 2)
    counts[0, 9:31] = counts[1] = np.nan
    with pytest.warns(DataWarning, match="no observed pixel"):
        estimate = denoise(counts, joint_axis=1, gain=1, offset=0)
    assert_allclose(estimate[0], np.tile(estimate[0, 0], (40, 1, 1)), rtol=1e-4)
    assert not estimate[1].any()


@pytest.mark.parametrize(("joint", "chunks"), [(1, (1, 1, 20, 60)), (-1, 11)])
def test_dask_gives_what_memory_gives(cubes, random, joint, chunks):
    exposure = np.moveaxis(random.uniform(1, 2, (1, 13, 1, 60)), 1, joint)
    counts = 2 * random.poisson(np.moveaxis([movie(13, 20, 60)] * 2, 1, joint) * exposure) + 100
    options = {"joint_axis": joint, "exposure": exposure, "mask": np.eye(20, 60, dtype=bool), "gain": 2}
    options |= {"offset": np.full((20, 60), 100), "psf": random.random((13, 3, 3))}
    lazy = denoise(da.from_array(counts, chunks), **options)
    assert not cubes
    assert_allclose(lazy.compute(scheduler="sync"), denoise(counts, **options), rtol=1e-5)


def test_each_block_gets_the_kernels_of_its_own_planes(cubes):
    warnings.filterwarnings("ignore", "the data has far less variance")  # the scene has no noise
    psf = np.ones((17, 1, 3))
    psf[:, 0, 1] = np.arange(17)
    denoise(movie(1, 12, 14) + 1000 * np.arange(17)[:, None, None], joint_axis=0, psf=psf, gain=1, offset=0)
    assert len(cubes) == 3
    for photons, _, options, _ in cubes:
        assert_allclose(options.psf[:, 0, 1] / options.psf[:, 0, 0], photons[:, 0, 0] // 1000, rtol=1e-5)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((9, 9), {"joint_axis": 0}, "no joint_axis 0"),
        ((3, 9, 9), {"joint_axis": 3}, "no joint_axis 3"),
        ((3, 9, 9), {"joint_axis": "time"}, "must be an integer"),
        ((3, 9, 9), {"joint_axis": 0, "channel_axis": -3}, "both axis 0"),
        ((3, 9, 9), {"joint_axis": 0, "channel_axis": 1}, "no two image axes"),
        ((5, 9, 9, 3), {"joint_axis": 0}, "channel_axis=-1"),
        ((9, 9, 9), {"joint_axis": 2, "exposure": np.ones(9)}, "has one axis"),
        ((3, 9, 9), {"joint_axis": 0, "psf": np.ones((2, 3, 3))}, "2 kernels, but the joint axis has 3"),
    ],
)
def test_what_is_wrong_is_named(wrap, shape, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoise(wrap(np.ones(shape)), **options)


def test_a_module_is_fitted_on_one_typical_tile_and_stores_its_axis(cubes, random):
    levels = np.array([0, 1, 10, 100])[:, None, None, None]
    counts = torch.from_numpy(random.poisson(levels * movie(3, 12, 14)))
    layer = SPDA("fast", joint_axis=1).fit(counts)
    ((photons, _, options, _),) = cubes
    assert options.shared
    assert_array_equal(photons, counts[2])
    stored, fresh = io.BytesIO(), SPDA()
    torch.save(layer.state_dict(), stored)
    fresh.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for copy in (fresh, pickle.loads(pickle.dumps(layer))):
        estimate = copy(counts)
        assert cubes[-1][3].tensors == {"planes": 3}
        assert_array_equal(estimate, denoise(counts, joint_axis=1))
    with pytest.raises(ValueError, match="lack a batch axis"):
        layer(counts[1])


@pytest.mark.parametrize("planes", [1, 2, 14])
def test_the_real_algorithm_keeps_flux_through_blocks_and_gains_on_single_planes(random, small_cubes, planes):
    scene = movie(planes, 24, 24) / 6
    counts = random.poisson(scene)
    joint, alone = (denoise(counts, PRESETS["fast"], joint_axis=axis) for axis in (0, None))
    assert_allclose(joint.sum((1, 2)), counts.sum((1, 2)), rtol=1e-3)
    assert np.mean((joint - scene) ** 2) < (0.7 if planes > 2 else 1.2) * np.mean((alone - scene) ** 2)


def test_a_module_fitted_with_the_real_algorithm_takes_cubes_of_another_shape(random):
    layer = SPDA("fast", joint_axis=-3).fit(random.poisson(movie(4, 24, 24) / 3))
    scene = movie(6, 20, 28) / 3
    counts = random.poisson(scene)
    estimate = layer(torch.from_numpy(counts)[None])[0].numpy()
    assert np.mean((estimate - scene) ** 2) < 0.3 * np.mean((counts - scene) ** 2)
