"""Large images, with the tiles made small."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.ndimage import distance_transform_edt, uniform_filter

from spda_torch import DataWarning, denoise, denoise_detailed
from spda_torch._arrays.api import denoise_with
from spda_torch._detector.units import Units
from spda_torch._tiling import survey
from spda_torch._tiling.engine import Job
from spda_torch._tiling.tiles import cover, spans
from spda_torch._tiling.tiling import Tiling


def unchanged(photons, exposure, options):
    return photons if exposure is None else photons / exposure, []


@pytest.mark.parametrize(("overlap", "margin"), [(16, 0), (18, 5)])
def test_spans_are_short_even_and_weighted_to_one(overlap, margin):
    for length in range(1, 300):
        parts, total = spans(length, 48, overlap, margin), np.zeros(length)
        for part in parts:
            total[part.start : part.stop] += part.weights()
        assert_allclose(total, 1)
        assert not any(part.weights()[:margin].any() for part in parts[1:])
        sizes = [part.size for part in parts]
        assert max(sizes) <= min(48, min(sizes) + 1)
        assert (len(parts) == 1) == (length <= 48)


def test_tiles_are_put_back_where_they_came_from(random):
    exposure = random.uniform(1, 2, (101, 130)) * np.linspace(1, 9, 130)
    counts = random.poisson(5 * exposure, (2, 101, 130))
    estimate = denoise_with(Job(unchanged, Tiling(48, 16)), counts, exposure=exposure)
    assert_allclose(estimate, counts / exposure, rtol=1e-5)


def test_tiles_cost_little_accuracy_and_leave_no_seams(random, cheap, request):
    y, x = np.mgrid[:112, :112]
    scene = 4 + 3 * np.sin(x / 9) * np.cos(y / 13)
    counts = random.poisson(scene)
    whole = denoise(counts, cheap)
    request.getfixturevalue("small_tiles")
    tiled = denoise(counts, cheap)
    assert not np.array_equal(tiled, whole)
    assert np.mean((tiled - scene) ** 2) < 1.1 * np.mean((whole - scene) ** 2)
    errors = [(image - scene)[4:-4, 4:-4] for image in (tiled, whole)]  # the rim is rough, and is no seam
    for axis in (0, 1):
        steps = [np.abs(np.diff(error, axis=axis)).mean(1 - axis).max() for error in errors]
        assert steps[0] < 1.3 * steps[1]


@pytest.mark.parametrize("level", [0.005, 3])
def test_tiles_keep_the_flux(random, cheap_auto, small_tiles, level):
    counts = random.poisson(level, (100, 90))
    assert denoise(counts, cheap_auto).sum() == pytest.approx(counts.sum(), rel=1e-5)


def test_no_batch_passes_the_tile_size(random, cheap, small_tiles, batches):
    denoise(random.poisson(2, (3, 20, 112)), cheap)
    assert [shape for shape, _ in batches] == [(2, 20, 48)] * 4 + [(1, 20, 48)]


@pytest.mark.parametrize("edge", [60, 66])  # the last tile has no observed pixel, or a few at its edge
def test_an_unobserved_tile_is_filled_from_its_neighbours(random, cheap, small_tiles, edge):
    scene = np.linspace(20, 80, 40)[:, None] * np.ones(208)
    counts = random.poisson(scene).astype(float)
    counts[:, edge:] = np.nan
    estimate = denoise(counts, cheap)
    assert_allclose(estimate[:, :edge].mean(0), 50, rtol=0.05)
    rim, fill = estimate[:, edge - 2 : edge], estimate[:, edge:]
    assert rim.min() - 1e-3 <= fill.min() < fill.max() <= rim.max() + 1e-3


def nearest(photons, exposure, options):
    """Fill each hole with the nearest observed pixel."""
    if exposure is None:
        return photons, []
    places = (distance_transform_edt(e == 0, return_distances=False, return_indices=True) for e in exposure)
    return torch.stack([(p / e)[tuple(at)] for p, e, at in zip(photons, exposure, places, strict=True)]), []


@pytest.mark.parametrize("lazy", [False, True])
def test_the_corners_of_a_round_field_are_filled_smoothly_and_in_the_detectors_units(random, lazy):
    y, x = np.mgrid[-1:1:208j, -1:1:208j]
    outside, photons = np.hypot(y, x) > 0.8, np.stack([40 + 20 * x, 400 + 200 * y])
    units = Units(2.0, random.uniform(90, 110, y.shape))
    values = 2 * photons + units.offset
    given = da.from_array(values, 70) if lazy else values
    estimate = np.asarray(denoise_with(Job(nearest, Tiling(48, 16)), given, mask=outside, units=units))
    assert_allclose(estimate[:, ~outside], values[:, ~outside], rtol=1e-5)
    for found, scene in zip((estimate - units.offset) / 2, photons, strict=True):
        low, high = scene[~outside].min(), scene[~outside].max()
        assert low - 1e-3 <= found.min() < found.max() <= high + 1e-3
        assert max(np.abs(np.diff(found, axis=axis)).max() for axis in (0, 1)) < 0.1 * (high - low)


def test_dask_says_when_a_hole_is_too_deep_for_it_to_fill():
    counts = np.where(np.arange(208) < 40, np.arange(110, 130)[:, None], np.nan)
    lazy = denoise_with(Job(nearest, Tiling(48, 16)), da.from_array(counts), units=Units(offset=100))
    with pytest.warns(DataWarning, match="all those around it"):
        estimate = lazy.compute(scheduler="sync")
    assert estimate[:, :72].min() >= 110 - 1e-3
    assert (estimate[:, 104:] == 100).all()


def test_each_tile_has_a_fit_and_the_summary_weighs_them_by_photons(random, cheap_auto, small_tiles):
    counts = random.poisson(np.where(np.arange(80) < 16, 9, 1), (40, 80))
    result = denoise_detailed(counts, cheap_auto)
    assert result.regions == ((slice(0, 40), slice(0, 48)), (slice(0, 40), slice(32, 80)))
    photons = [(counts[tile.key] * tile.weights()).sum() for tile in cover(counts.shape, 48, 16)]
    gains = [fit.held_out_gain for fit in result.fits]
    assert gains[0] > 0.2 > gains[1]
    assert result.held_out_gain == pytest.approx(np.average(gains, weights=photons))
    assert sum(result.scales.values()) == pytest.approx(1)


def test_a_memory_mapped_image_is_never_loaded_whole(tmp_path, random, monkeypatch):
    monkeypatch.setattr(survey, "_SIDE", 64)  # its sample is as small beside the image as the tiles are
    monkeypatch.setattr(survey, "_MOST_PIXELS", 64**2)
    counts = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", ">u2", (1000, 1000))
    counts[:] = random.poisson(2, counts.shape)
    tracemalloc.start()
    try:
        estimate = denoise_with(Job(unchanged, Tiling(64, 8)), counts)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - estimate.nbytes < counts.nbytes / 2


def spreading(photons, exposure, options):
    """Smooth over 3x3 pixels, so that flux crosses the fades but no damage goes far."""
    return torch.from_numpy(uniform_filter(photons.double().numpy(), (1, 3, 3))), []


@pytest.mark.parametrize("noise", [0, 1.5])
@pytest.mark.parametrize("column", [20, 31, 32, 33, 40, 46, 47, 48])
def test_a_source_in_or_near_an_overlap_does_not_change_the_level_elsewhere(random, column, noise):
    values = random.poisson(np.linspace(1, 3, 40)[:, None], (40, 80)) + random.normal(100, noise, (40, 80))
    spoilt, job, units = values.copy(), Job(spreading, Tiling(48, 16)), Units(offset=100)
    spoilt[8, column] = 2e8
    before, after = (denoise_with(job, image, units=units) - 100 for image in (values, spoilt))
    for part in np.s_[12:, :32], np.s_[12:, 32:48], np.s_[12:, 48:]:
        assert after[part].mean() == pytest.approx(before[part].mean(), rel=0.01)
    assert after.sum() == pytest.approx(2e8, rel=1e-3)
