"""Error bars: they cover the truth, follow the units, and are refused where that is not known."""

import numpy as np
import pytest
import torch
from skimage import data

from spda_torch import denoise_detailed

PICTURE = data.camera()[40:424:3, 60:444:3] / 255 + 0.02


@pytest.mark.parametrize(("preset", "peak"), [("instant", 0.3), ("instant", 30), ("fast", 3)])
@pytest.mark.parametrize(("level", "least", "most"), [(0.95, 0.88, 0.99), (0.68, 0.55, 0.82)])
def test_intervals_cover_the_truth_and_are_not_wide(preset, peak, level, least, most, random):
    clean = peak * PICTURE
    result = denoise_detailed(random.poisson(clean), preset, interval=level)
    assert least < np.mean((result.lower <= clean) & (clean <= result.upper)) < most
    assert np.mean(result.upper - result.lower) / 2 < 2.5 * np.sqrt(np.mean((result.estimate - clean) ** 2))
    assert ((result.lower >= 0) & (result.lower <= result.estimate) & (result.estimate <= result.upper)).all()


def test_bounds_are_in_the_units_and_layout_of_the_estimate(counts):
    plain = denoise_detailed(counts, "instant", interval=0.9)
    stack = torch.from_numpy(np.stack([3.0 * counts + 100] * 2, -1))
    result = denoise_detailed(stack, "instant", channel_axis=-1, gain=3, offset=100, exposure=2, interval=0.9)
    for end in ("lower", "upper"):
        expected = torch.from_numpy(1.5 * getattr(plain, end) + 100).double()
        torch.testing.assert_close(getattr(result, end)[..., 1], expected, rtol=1e-4, atol=0)


def test_bounds_are_wider_in_a_hole_and_span_an_empty_tile(random, small_tiles):
    counts, mask = random.poisson(5 * PICTURE), np.zeros(PICTURE.shape, bool)
    mask[50:66, 40:56] = mask[:, 76:] = True
    whole, masked = (denoise_detailed(counts, "instant", mask=m, interval=0.95) for m in (None, mask))
    widths = [(result.upper - result.lower)[54:62, 44:52].mean() for result in (whole, masked)]
    assert widths[1] > 1.3 * widths[0]
    assert masked.lower[:, -1].max() == 0
    assert masked.upper[:, -1].min() == pytest.approx(masked.estimate.max(), rel=1e-5)


def test_there_are_no_bounds_unless_asked_for(counts):
    result = denoise_detailed(counts, "instant")
    assert result.lower is result.upper is None


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"interval": 95}, ValueError, "such as 0.95"),
        ({"interval": float("nan")}, ValueError, "such as 0.95"),
        ({"interval": True}, TypeError, "probability"),
        ({"interval": 0.95, "psf": np.ones((3, 3))}, ValueError, "a PSF"),
        ({"interval": 0.95, "joint_axis": 0}, ValueError, "a joint axis"),
        ({"interval": 0.95, "preset": "paper"}, ValueError, "auto, fast or instant"),
    ],
)
def test_intervals_that_are_not_known_to_cover_are_refused(arguments, error, message, counts):
    with pytest.raises(error, match=message):
        denoise_detailed(np.stack([counts] * 2), **arguments)
