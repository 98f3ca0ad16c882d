"""Nothing is invented, above all in the dark parts of an image, and faint real things survive.

Photons do cluster and thin out by chance. Where a test bounds the worst pixel, it takes several `DRAWS`,
and holds the middle one to the bound.
"""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

from spda_torch import denoise

Y, X = np.indices((128, 128))
DISC = np.hypot(Y - 35, X - 35)
DRAWS = range(5)
every_preset = pytest.mark.parametrize("preset", ["instant", "fast", "auto"])
quick_presets = pytest.mark.parametrize("preset", ["instant", "fast"])


@pytest.mark.parametrize(("bright", "faint"), [(1, 0.006), (25, 0.05)])
@quick_presets
def test_lone_photons_beside_a_disc_become_no_blobs_and_its_edge_no_moat(bright, faint, preset, draw, run):
    clean = np.where(DISC < 24, bright, faint)
    ratios = np.array([run(draw(clean, seed), preset)[0][DISC > 30] / faint for seed in DRAWS[:3]])
    assert np.sqrt(np.mean((ratios - 1) ** 2, 1)).max() < 0.3
    assert 0.4 < np.median(ratios.min(1)) <= np.median(ratios.max(1)) < 2.5


@quick_presets
def test_filaments_keep_their_crest_over_a_smooth_background(preset, draw, run):
    lines = sum(np.exp(-((Y - 25 - 38 * k - 10 * np.sin(X / (15 + 5 * k))) ** 2) / 2) for k in range(3))
    counts = np.array([draw(0.05 + 2 * lines, seed) for seed in DRAWS[:3]])
    estimates = np.array([run(each, preset)[0] for each in counts])
    assert estimates[:, lines > 0.88].mean() > 0.9 * counts[:, lines > 0.88].mean()
    assert np.sqrt(np.mean((estimates[:, lines < 1e-4] / 0.05 - 1) ** 2, 1)).max() < 0.2


def test_long_faint_lines_stay_whole(draw, run):
    lines = sum(np.exp(-((X - column) ** 2) / 18) for column in (75, 95, 115))
    estimates = [run(draw(np.where(X < 50, 1, 0.004 + 0.06 * lines), seed), "fast")[0] for seed in DRAWS]
    contrasts = [np.quantile(e[:, [75, 95, 115]], 0.1) / np.median(e[:, [85, 105]]) for e in estimates]
    assert np.median(contrasts) > 2


@quick_presets
def test_a_faint_arc_beside_a_bright_body_is_not_cut_into_dashes(preset, draw, run):
    radius = np.hypot(Y - 127, X)
    clean = 0.03 + 1.0 * (radius < 70) + 0.36 * np.exp(-((radius - 100) ** 2) / 12)
    crests = np.array([run(draw(clean, seed), preset)[0][abs(radius - 100) < 1] for seed in DRAWS])
    assert np.median(np.quantile(crests, 0.02, 1)) > 0.1
    assert np.quantile(crests, 0.2, 1).min() > 0.1


@quick_presets
def test_a_halo_falls_off_without_a_step(preset, draw, run):
    radius = np.hypot(Y - 64, X - 64)
    clean = 20 * (1 + (radius / 4) ** 2) ** -1.5 + 0.01
    ratio = run(draw(clean), preset)[0] / clean
    rings = np.array([ratio[radius.round() == r].mean() for r in range(8, 60)])
    assert np.abs(np.log(rings)).max() < 0.35
    assert np.abs(np.diff(np.log(rings))).max() < 0.1


@pytest.mark.parametrize(("peak", "centre"), [(20, 64), (20, 100), (200, 85)])
@quick_presets
def test_a_halo_gets_no_ragged_rim(peak, centre, preset, draw, run):
    radius = np.hypot(Y - centre, X - centre)
    clean = peak * (1 + (radius / 4) ** 2) ** -1.5 + 0.01
    ratios = np.array([run(draw(clean, seed), preset)[0] / clean for seed in DRAWS])
    worst = np.abs(np.log(ratios[:, (radius > 13) & (radius < 55)])).max(1)
    assert np.median(worst) < 0.4


@pytest.mark.parametrize(("peak", "core", "sky"), [(0.05, 35, 0.003), (0.12, 25, 0.0003)])
def test_a_wide_faint_halo_gets_no_bright_ring(peak, core, sky, draw, run):
    radius = np.hypot(*(np.indices((256, 256)) - 120))
    clean = sky + peak * np.exp(-((radius / core) ** 1.3))
    for seed in DRAWS[:3]:
        estimate = run(draw(clean, seed), "instant")[0]
        rays = np.array([estimate[120, 135:], estimate[135:, 120]])
        assert (rays / np.minimum.accumulate(rays, 1))[rays > 0.1 * peak].max() < 1.1


@quick_presets
def test_a_dim_cell_around_a_bright_nucleus_keeps_its_edge(preset, draw, run):
    body = np.hypot(Y - 66, X - 70)
    clean = np.where(np.hypot(Y - 60, X - 60) < 16, 5, np.where(body < 45, 0.2, 0.01))
    counts = draw(clean)
    estimate = run(counts, preset)[0]
    assert estimate[abs(body - 39) < 2].mean() == pytest.approx(counts[abs(body - 39) < 5].mean(), rel=0.15)
    assert estimate[abs(body - 52) < 2].mean() < 0.02


@every_preset
def test_no_light_spills_past_a_field_edge_that_no_mask_marks(preset, draw, run):
    radius = np.hypot(*(np.indices((256, 256)) - 128))
    estimate = run(draw(0.02 * (radius < 90)), preset)[0]
    assert estimate[radius > 104].mean() < 0.04 * 0.02
    assert np.sqrt(np.mean((estimate[radius < 76] / 0.02 - 1) ** 2)) < 0.2


@quick_presets
def test_a_halo_in_a_round_field_has_no_step(preset, draw, run):
    y, x = np.indices((192, 192)) - 96
    radius = np.hypot(y + 10, x - 5)
    clean = (0.012 + 1.5 * (1 + (radius / 8) ** 2) ** -1.3) * (np.hypot(y, x) < 85)
    estimate = run(draw(clean), preset)[0]
    rings = np.log(
        [estimate[ring].sum() / clean[ring].sum() for r in range(12, 60) for ring in [radius // 1 == r]]
    )
    assert np.abs(rings).max() < 0.35
    assert np.abs(rings[4:] - rings[:-4]).max() < 0.2


@every_preset
@pytest.mark.parametrize("seed", [0, 2, 7])  # in the last two, the halo is not wholly set aside as a source
def test_single_photons_do_not_show_on_a_faint_sky(seed, preset, draw, run):
    halo = 3 * (1 + (DISC / 3) ** 2) ** -2.5
    counts, sky = draw(0.005 + halo, seed), DISC > 45
    estimate = run(counts, preset)[0]
    assert estimate[sky & (counts > 0)].mean() < 1.15 * estimate[sky].mean()
    assert estimate[sky].max() < 2.5 * 0.005


@quick_presets
@pytest.mark.parametrize(("sky", "contrast"), [(0.02, 8), (0.06, 3), (0.06, 8)])
def test_a_sky_that_is_not_far_under_its_object_gets_no_holes_or_bumps(sky, contrast, preset, draw, run):
    counts, empty = [draw(sky * np.where(DISC < 24, contrast, 1), seed) for seed in DRAWS[:3]], DISC > 40
    ratios = np.array([run(each, preset)[0][empty] / each[empty].mean() for each in counts])
    assert 0.55 < np.median(ratios.min(1)) <= np.median(ratios.max(1)) < 1.5
    assert np.median(abs(ratios - 1)) < 0.05


@quick_presets
def test_a_level_sky_keeps_its_dim_patches_and_its_shadows(preset, draw, run):
    patch, shadow = np.hypot(Y - 90, X - 90), np.hypot(Y - 30, X - 95)
    clean = 0.25 * np.select([DISC < 20, patch < 14, shadow < 12], [5, 1.7, 0.2], 1)
    estimate = run(draw(clean), preset)[0] / 0.25
    assert estimate[patch < 10].mean() > 1.25
    assert estimate[shadow < 8].mean() < 0.65


@quick_presets
def test_a_poorly_exposed_part_of_an_object_does_not_sink_to_the_sky(preset, draw):
    radius = np.hypot(*(np.indices((192, 192)) - 90))
    exposure = np.where(radius < 25, 0.01, 1)
    counts = np.array([draw(np.where(radius < 60, 0.12, 0.02) * exposure, seed) for seed in DRAWS[:3]])
    assert denoise(counts, preset, exposure=exposure)[:, radius < 25].min() > 2 * 0.02


@quick_presets
def test_no_light_bleeds_into_a_small_dark_part_of_a_bright_image(preset, draw, run):
    estimate = run(draw(np.where(DISC < 22, 0.005, 1)), preset)[0]
    assert estimate[abs(DISC - 16.5) < 2.5].mean() < 4 * 0.005


def _text():
    canvas = Image.new("L", (64, 64))
    ImageDraw.Draw(canvas).multiline_text((2, 2), "Few photons\nmake a rough\npicture of 3\nor 48 words", 255)
    return np.kron(np.asarray(canvas) / 255, np.ones((2, 2)))


UNSEEN = {
    "text": _text(),
    "rings": (np.cos(np.hypot(Y - 60, X - 70) / 2) > 0.3) * 1.0,
    "lattice": np.exp(-((Y % 11 - 5) ** 2 + ((X + 5 * (Y // 11)) % 10 - 5) ** 2) / 4),
}


@every_preset
@pytest.mark.parametrize("name", UNSEEN)
def test_scenes_unlike_any_in_training_beat_a_blur_and_gain_no_peak(name, preset, draw, run):
    clean = 0.2 + 3 * UNSEEN[name] * (X < 96)
    counts = draw(clean)
    estimate = run(counts, preset)[0]
    blurs = [
        np.mean((gaussian_filter(1.0 * counts, sigma) - clean) ** 2) for sigma in (0.6, 0.8, 1, 1.3, 1.7)
    ]
    assert np.mean((estimate - clean) ** 2) < min(blurs)
    assert estimate[:, 102:].max() < 2.5 * 0.2  # the pattern is not carried on into the empty part
    assert estimate.max() < clean.max() + 4 * clean.max() ** 0.5  # no higher than the noise goes
