"""The dark parts of an image: nothing is invented there, and faint real things survive."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from spda_torch._algorithm.auto.dark import smooth_dark
from spda_torch._algorithm.auto.filters import restore_contrast

Y, X = np.indices((128, 128))
DISC = np.hypot(Y - 35, X - 35)


def batch(image):
    return torch.tensor(image, dtype=torch.float32)[None]


@pytest.mark.parametrize(("bright", "faint"), [(1, 0.006), (25, 0.05)])
def test_lone_photons_beside_a_disc_become_no_blobs_and_its_edge_no_moat(bright, faint, draw, run):
    ratio = run(draw(np.where(DISC < 24, bright, faint)), "fast")[0][DISC > 30] / faint
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.3
    assert 0.4 < ratio.min() <= ratio.max() < 2.5


def test_filaments_keep_their_crest_over_a_smooth_background(draw, run):
    lines = sum(np.exp(-((Y - 25 - 38 * k - 10 * np.sin(X / (15 + 5 * k))) ** 2) / 2) for k in range(3))
    counts = draw(0.05 + 2 * lines, seed=1)
    estimate = run(counts, "fast")[0]
    assert estimate[lines > 0.88].mean() > 0.9 * counts[lines > 0.88].mean()
    assert np.sqrt(np.mean((estimate[lines < 1e-4] / 0.05 - 1) ** 2)) < 0.2


def test_a_blob_stays_if_twenty_photons_made_it_and_goes_if_two_did(draw):
    counts = draw(np.where(DISC < 24, 4, 0.02))
    counts[89:93, 38:43] += 1
    counts[90, 100:102] += 1
    blobs = gaussian_filter(counts * 1.0, 1.5)
    estimate = smooth_dark(batch(blobs), batch(counts), torch.ones(1, 128, 128))[0].numpy()
    assert estimate[90, 40] == pytest.approx(blobs[90, 40], rel=0.01)
    assert estimate[90, 100] < 0.03 < 0.12 < blobs[90, 100]


def test_long_faint_lines_stay_whole(draw, run):
    lines = sum(np.exp(-((X - column) ** 2) / 18) for column in (75, 95, 115))
    estimate = run(draw(np.where(X < 50, 1, 0.004 + 0.06 * lines)), "fast")[0]
    assert np.quantile(estimate[:, [75, 95, 115]], 0.1) > 2 * np.median(estimate[:, [85, 105]])


def test_a_halo_falls_off_without_a_step(draw, run):
    radius = np.hypot(Y - 64, X - 64)
    clean = 20 * (1 + (radius / 4) ** 2) ** -1.5 + 0.01
    ratio = run(draw(clean), "fast")[0] / clean
    rings = np.array([ratio[radius.round() == r].mean() for r in range(8, 60)])
    assert np.abs(np.log(rings)).max() < 0.35
    assert np.abs(np.diff(np.log(rings))).max() < 0.1


@pytest.mark.parametrize(("peak", "centre"), [(20, 64), (20, 100), (200, 85)])
def test_a_halo_gets_no_ragged_rim(peak, centre, draw, run):
    radius = np.hypot(Y - centre, X - centre)
    clean = peak * (1 + (radius / 4) ** 2) ** -1.5 + 0.01
    ratio = (run(draw(clean), "fast")[0] / clean)[(radius > 12) & (radius < 55)]
    assert np.abs(np.log(ratio)).max() < 0.4


def test_a_dim_cell_around_a_bright_nucleus_keeps_its_edge(draw, run):
    body = np.hypot(Y - 66, X - 70)
    clean = np.where(np.hypot(Y - 60, X - 60) < 16, 5, np.where(body < 45, 0.2, 0.01))
    estimate = run(draw(clean), "fast")[0]
    assert estimate[abs(body - 39) < 2].mean() == pytest.approx(0.2, rel=0.15)
    assert estimate[abs(body - 52) < 2].mean() < 0.02


@pytest.mark.parametrize(("kept", "restored"), [(0.85, True), (1.0, False)])
def test_contrast_is_raised_only_where_the_counts_show_more(kept, restored, draw):
    waves = np.cos(X / 1.2)
    rate = batch(20 + 10 * kept * waves)
    result = restore_contrast(rate, batch(draw(20 + 10 * waves)), torch.ones_like(rate), most=0.14)
    assert (result.std() > 1.05 * rate.std()) == restored
    assert result.std() < 1.01 * (10 * waves).std()
