"""Maps and PSFs for an input that stores x before y. The images are square, so no shape gives it away."""

from pathlib import Path

import numpy as np
import pytest

from spda_torch import _files as formats
from spda_torch._files import Image

pytestmark = pytest.mark.usefixtures("folder")
EXPOSURE = 1.0 + np.arange(64).reshape(8, 8)  # [y, x]
KERNEL = np.outer([1.0, 3, 1], [1, 3, 2])  # [y, x]


def save(name, values, axes):
    """Store [..., y, x] `values` with their axes in the order of `axes`. An NPY file keeps no names."""
    formats.write(Path(name), Image(np.einsum(f"{'EYX'[-values.ndim :]}->{axes}", values), axes), {})


@pytest.mark.parametrize("axes", ["XY", "XYE", "EXY", "YXE"])
@pytest.mark.parametrize(("suffix", "order"), [("npy", "as the input"), ("h5", "YX"), ("h5", "XY")])
def test_a_map_and_a_psf_line_up_with_the_counts(spda, calls, axes, suffix, order):
    order = axes.replace("E", "") if order == "as the input" else order
    save("a.h5", np.stack([EXPOSURE] * 5) if "E" in axes else EXPOSURE, axes)
    save(f"map.{suffix}", EXPOSURE, order)
    save(f"psf.{suffix}", KERNEL, order)
    assert spda("denoise", "a.h5", "--exposure", f"map.{suffix}", "--psf", f"psf.{suffix}").status == 0
    np.testing.assert_array_equal(calls[0].exposure, calls[0].counts)
    np.testing.assert_array_equal(calls[0].psf, KERNEL)


def test_a_map_follows_image_axes_that_are_given_in_reverse(spda, calls):
    np.save("a.npy", np.stack([EXPOSURE] * 5))
    np.save("map.npy", EXPOSURE)
    assert spda("denoise", "a.npy", "--exposure", "map.npy", "--image-axes", "2,1").status == 0
    np.testing.assert_array_equal(calls[0].exposure, calls[0].counts)


@pytest.mark.parametrize("order", ["YX", "XY"])
def test_an_oblong_map_is_taken_the_way_round_that_fits(spda, calls, order):
    save("a.h5", np.stack([EXPOSURE[:6]] * 5), "XYE")
    save("map.npy", EXPOSURE[:6], order)
    assert spda("denoise", "a.h5", "--exposure", "map.npy").status == 0
    np.testing.assert_array_equal(calls[0].exposure, calls[0].counts)
