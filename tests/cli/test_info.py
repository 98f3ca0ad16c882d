"""`spda info`."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits


def test_axes_pixel_size_and_mean_are_shown(spda, counts):
    metadata = {"axes": "TYX", "PhysicalSizeX": 0.065, "PhysicalSizeY": 0.07, "TimeIncrement": 2.0}
    tifffile.imwrite("a.ome.tif", np.stack([counts] * 2), metadata=metadata)
    done = spda("info", "a.ome.tif")
    assert (done.status, done.err) == (0, [])
    assert done.out == [
        "a.ome.tif: 1 image",
        "  0 or Image0 (2x11x13)",
        "    axes: time 2 (0 to 2 s), y 11, x 13",
        "    image axes: y and x",
        "    pixel size: 65 x 70 nm",
        f"    mean count: {counts.mean():.4g} (uint16, from 0 to {counts.max()})",
        "    doubt: none found; these look like photon counts",
    ]


def test_every_image_is_listed_and_missing_pixels_are_not_averaged(spda):
    sky = fits.Header({"CTYPE1": "RA---TAN", "CD1_1": -3e-4, "CD2_1": 4e-4, "CD1_2": 4e-4, "CD2_2": 3e-4})
    data = np.array([[1, np.nan], [2, 6]])
    fits.HDUList([fits.PrimaryHDU(data, sky), fits.ImageHDU(data, name="ERR")]).writeto("a.fits")
    text = "\n".join(spda("info", "a.fits").out)
    for words in (
        "2 images; choose one",
        "1 or ERR (2x2)",
        "1.8 x 1.8 arcsec",
        "count: 3 ",
        "missing: 1 of 4",
    ):
        assert words in text


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda photons: photons - 3, "negative"),
        (lambda photons: photons / photons.max(), "scaled"),
        (lambda photons: photons * 16, "multiples of 16"),
        (lambda photons: photons + 100, "offset"),
        (lambda photons: photons * 0, "every value is 0"),
    ],
)
def test_doubts_are_said(spda, change, doubt):
    np.save("a.npy", change(np.random.default_rng(0).poisson(np.linspace(1, 9, 40), (40, 40))))
    assert any(line.startswith("    doubt:") and doubt in line for line in spda("info", "a.npy").out)


def test_the_right_calibration_leaves_no_doubt(spda, counts):
    np.save("a.npy", counts * 16 + 100)
    assert "none found" in spda("info", "a.npy", "--gain", 16, "--offset", 100).out[-1]


def test_a_bad_file_fails_and_the_rest_are_shown(spda, counts):
    Path("a.tif").write_text("not an image")
    np.save("b.npy", counts)
    done = spda("info", ".")
    assert (done.status, len(done.err), done.out[0]) == (1, 1, "b.npy: 1 image")
