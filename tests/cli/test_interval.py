"""`--interval` writes the error bars beside the estimate."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import spda_torch

ARGUMENTS = ("--preset", "instant", "--interval", "0.9")


@pytest.fixture
def image(folder):
    counts = np.random.default_rng(0).poisson(3 * np.tri(30, 40) + 0.5).astype(np.uint16)
    tifffile.imwrite("a.ome.tif", counts)
    return counts


def test_the_bounds_are_the_librarys_and_a_second_run_takes_none_for_an_input(spda, image):
    assert spda("denoise", ".", *ARGUMENTS).status == 0
    result = spda_torch.denoise_detailed(image, "instant", interval=0.9)
    for end in ("lower", "upper"):
        np.testing.assert_array_equal(tifffile.imread(f"a_denoised_{end}.ome.tif"), getattr(result, end))
    assert len(spda("denoise", ".", *ARGUMENTS, "--overwrite").out) == 1


def test_a_file_in_the_way_of_a_bound_is_kept(spda, image):
    Path("b_upper.tif").write_text("mine")
    assert "b_upper.tif exists" in spda("denoise", "a.ome.tif", "-o", "b.tif", *ARGUMENTS).err[0]
    assert Path("b_upper.tif").read_text() == "mine"
    assert not Path("b.tif").exists()


def test_bounds_with_a_joint_axis_are_refused(spda, image):
    done = spda("denoise", "a.ome.tif", *ARGUMENTS, "--joint-axis", "0")
    assert done.status == 1
    assert "joint axis" in done.err[0]
