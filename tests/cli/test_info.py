"""`spda info`."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy.ndimage import gaussian_filter


def test_axes_pixel_size_and_mean_are_shown(spda, counts):
    metadata = {"axes": "TYX", "PhysicalSizeX": 0.065, "PhysicalSizeY": 0.07, "TimeIncrement": 2.0}
    tifffile.imwrite("a.ome.tif", np.stack([counts] * 2), metadata=metadata)
    done = spda("info", "a.ome.tif")
    assert (done.status, done.err) == (0, [])
    assert done.out[:6] == [
        "a.ome.tif: 1 image",
        "  0 or Image0 (2x11x13)",
        "    axes: time 2 (0 to 2 s), y 11, x 13",
        "    image axes: y and x",
        "    pixel size: 65 x 70 nm",
        f"    mean count: {counts.mean():.4g} (uint16, from 0 to {counts.max()})",
    ]
    assert done.out[6:] == ["    noise: that of photon counts"]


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
    ("change", "flags", "words"),
    [
        (lambda photons: photons, (), "that of photon counts"),
        (lambda photons: photons - 3, (), "will be calibrated: gain 1, offset -3"),
        (lambda photons: photons / 50, (), "will be calibrated: gain 0.02, offset 0"),
        (lambda photons: photons * 16, (), "multiples of 16"),
        (lambda photons: photons + 100, (), "gain 1, offset 100"),
        (lambda photons: gaussian_filter(9.0 * photons, 0.7), (), "noise that neighbours share"),
        (lambda photons: photons * 0, (), "every value is 0"),
        (lambda photons: photons * 16 + 100, ("--gain", 16, "--offset", 100), "counts in the units given"),
        (lambda photons: photons * 16 + 100, ("--gain", 64, "--offset", 100), "less variance than mean"),
    ],
)
def test_the_noise_is_described(spda, change, flags, words):
    np.save("a.npy", change(np.random.default_rng(0).poisson(np.linspace(1, 9, 64), (64, 64))))
    last = spda("info", "a.npy", *flags).out[-1]
    assert last.startswith("    noise:") and words in last


def test_the_channel_axis_that_is_given_overrules_the_file_as_it_does_in_denoise(spda):
    photons = np.random.default_rng(0).poisson(np.linspace(1, 9, 64), (64, 64))
    tifffile.imwrite("a.tif", np.uint16([photons, photons + 100]), imagej=True, metadata={"axes": "ZYX"})
    first, second = spda("info", "a.tif", "--channel-axis", 0).out[-2:]
    assert first == "    noise of channel 0: that of photon counts"
    assert second.startswith("    noise of channel 1:") and "offset 100" in second


def test_a_channel_axis_that_is_not_there_is_refused_beside_image_axes(spda, calls, counts):
    np.save("a.npy", np.stack([counts] * 2))
    done = spda("denoise", "a.npy", "--image-axes", "1,2", "--channel-axis", 3)
    assert ("give --channel-axis one of" in done.err[0], calls) == (True, [])


def test_a_bad_file_fails_and_the_rest_are_shown(spda, counts):
    Path("a.tif").write_text("not an image")
    np.save("b.npy", counts)
    done = spda("info", ".")
    assert (done.status, len(done.err), done.out[0]) == (1, 1, "b.npy: 1 image")
