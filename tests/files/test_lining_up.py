"""Maps and PSFs with coordinates, in each format that has them. A new one joins `SAVERS` or `UNPLACED`."""

from pathlib import Path

import mrcfile
import numpy as np
import pytest
from astropy.io import fits

from spda_torch import _files as formats
from spda_torch._files import Image
from spda_torch._labels.axes import Label

pytestmark = pytest.mark.usefixtures("folder")
WORLD = 1 + np.arange(20 * 24, dtype="f4").reshape(20, 24)
FIELD = WORLD[4:12, 6:14]
KERNEL = np.outer([1.0, 3, 1], [1, 3, 2])


def in_fits(name, values, corner, step=1.0, kinds=("RA---TAN", "DEC--TAN"), **more):
    cards = {"CRVAL1": 80.0, "CRVAL2": 20.0, "CDELT1": -1e-3 * step, "CDELT2": 1e-3 * step}
    cards |= {"CTYPE1": kinds[0], "CTYPE2": kinds[1], "CRPIX1": -corner[1], "CRPIX2": -corner[0]}
    fits.writeto(name := f"{name}.fits", values, fits.Header(cards | more))
    return name


def in_mrc(name, values, corner, step=1.0):
    with mrcfile.new(name := f"{name}.mrc", values) as file:
        file.voxel_size, file.header.origin = 2 * step, (2 * corner[1], 2 * corner[0], 0)
    return name


def labelled(suffix):
    def save(name, values, corner, step=1.0):
        if suffix == "hspy":
            pytest.importorskip("rsciio")
        size, unit = (500, "nm") if name == "map" else (0.5, "um")
        sides = zip("yx", values.shape, corner, strict=True)
        labels = [Label.even(axis, length, size * step, unit, size * start) for axis, length, start in sides]
        formats.write(Path(name := f"{name}.{suffix}"), Image.labelled(values, labels), {})
        return name

    return save


SAVERS = {
    "fits": in_fits,
    "mrc": in_mrc,
    "hdf5": labelled("h5"),
    "ome_zarr": labelled("zarr"),
    "electron": labelled("hspy"),
    "leica_lif": None,  # It is not written, and its labels are as HDF5's.
}
UNPLACED = {"tiff", "png", "npy", "mat", "text", "zeiss_czi", "nikon_nd2", "picoquant_ptu", "becker_sdt"}


@pytest.fixture(params=[*filter(None, SAVERS.values()), lambda *given: in_fits(*given, kinds=("X", "Y"))])
def run(request, spda, calls):
    """Denoise `FIELD` with a map at this corner of the world."""

    def run(flag, values, *place):
        counts, side = request.param("a", FIELD, (4, 6)), request.param("map", values, *place)
        return spda("denoise", counts, flag, side, "-o", "out.h5")

    return run


def said(done):
    return " ".join(line for line in done.err if "cannot hold the WCS" not in line)


def test_every_format_is_accounted_for():
    assert {*SAVERS, *UNPLACED} == {kind.name for kind in formats.FORMATS}


@pytest.mark.parametrize("flag", ["exposure", "gain"])
def test_a_larger_map_is_cropped(run, calls, flag):
    assert not said(run(f"--{flag}", WORLD, (0, 0)))
    np.testing.assert_array_equal(getattr(calls[0], flag), FIELD)


def test_a_shifted_map_is_moved_back_and_what_it_lacks_is_missing(run, calls):
    assert "shifted" in said(run("--exposure", WORLD[4:12, 9:17], (4, 9)))
    np.testing.assert_array_equal(calls[0].exposure, np.where(np.arange(8) < 3, np.nan, FIELD))


def test_what_a_shifted_mask_lacks_is_not_masked(run, calls):
    run("--mask", WORLD[2:10, 6:14] % 2, (2, 6))
    np.testing.assert_array_equal(calls[0].mask, (FIELD % 2 == 1) & (np.arange(8) < 6)[:, None])


@pytest.mark.parametrize("place", [[(4, 8.5)], [(4, 60)], [(4, 6), 2.0]], ids=["half", "apart", "coarser"])
def test_any_other_grid_is_named(run, calls, place):
    assert "--exposure" in said(run("--exposure", FIELD, *place))
    assert all((call.exposure == FIELD).all() for call in calls)


def test_a_psf_of_another_pixel_size_is_named(run):
    assert "another pixel size" in said(run("--psf", KERNEL.astype("f4"), (0, 0), 2.0))


@pytest.mark.parametrize(
    "other", [{"CROTA2": 10.0}, {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, {"CDELT1": 1e-3}]
)
def test_a_map_that_is_turned_or_mirrored_on_the_sky_is_refused(spda, calls, other):
    done = spda("denoise", in_fits("a", FIELD, (4, 6)), "--exposure", in_fits("map", FIELD, (4, 6), **other))
    assert ("another grid of the sky" in done.err[0], calls) == (True, [])


@pytest.mark.parametrize("block", [1, 4])
def test_without_a_wcs_a_map_is_placed_by_its_physical_pixels(spda, calls, block):
    def section(name, values, top, left, block):
        cards = {"LTV1": -left, "LTV2": -top, "LTM1_1": 1 / block, "LTM2_2": 1 / block}
        fits.writeto(name, values, fits.Header(cards))
        return name

    counts = section("a.fits", FIELD, 4, 6, block)
    assert spda("denoise", counts, "--exposure", section("map.fits", WORLD, 0, 0, block)).err == []
    np.testing.assert_array_equal(calls[0].exposure, FIELD)
    coarser = section("coarser.fits", WORLD, 0, 0, 2 * block)
    done = spda("denoise", counts, "--exposure", coarser, "--overwrite")
    assert ("different coordinates" in done.err[0], len(calls)) == (True, 1)


def test_a_psf_is_mirrored_as_the_sky_is_and_a_turned_one_is_named(spda, calls):
    counts = in_fits("a", FIELD, (4, 6))
    assert spda("denoise", counts, "--psf", in_fits("psf", KERNEL[:, ::-1], (0, 0), CDELT1=1e-3)).err == []
    np.testing.assert_array_equal(calls[0].psf, KERNEL)
    turned = in_fits("turned", KERNEL, (0, 0), CROTA2=30.0)
    assert "turned on the sky" in spda("denoise", counts, "--psf", turned, "--overwrite").err[0]


def test_a_map_with_only_a_pixel_size_is_used_as_it_is_and_another_size_is_named(spda, calls):
    counts = labelled("h5")("a", FIELD, (4, 6))
    for size in (0.5, 0.25):
        formats.write(Path(f"{size}.tif"), Image(FIELD, "YX", {"X": size, "Y": size}), {})
        assert bool(spda("denoise", counts, "--gain", f"{size}.tif", "--overwrite").err) == (size != 0.5)
        np.testing.assert_array_equal(calls[-1].gain, FIELD)


@pytest.mark.parametrize("suffix", ["ome.tif", "h5", "zarr"])
def test_a_stack_of_maps_is_matched_by_its_axis_and_its_channels_names(spda, calls, suffix):
    planes = WORLD[:18, :6].reshape(3, 6, 6)
    formats.write(Path("a.h5"), Image(np.ones((3, 3, 6, 6)), "TCYX", channels=tuple("abc")), {})
    for axes, channels, expected in (("TYX", (), planes[:, None]), ("CYX", tuple("cab"), planes[[1, 2, 0]])):
        formats.write(Path(f"{axes}.{suffix}"), Image(planes, axes, channels=channels), {})
        assert spda("denoise", "a.h5", "-q", "--exposure", f"{axes}.{suffix}", "--overwrite").err == []
        np.testing.assert_array_equal(calls[-1].exposure, np.broadcast_to(expected, (3, 3, 6, 6)))
    formats.write(Path("b.h5"), Image(planes, "EYX"), {})
    assert "runs along time" in spda("denoise", "b.h5", "--exposure", f"TYX.{suffix}").err[0]


@pytest.mark.parametrize(("spacing", "is_named"), [(0.5, False), (0.2, True)])
def test_a_volumes_psf_has_its_channels_first_and_its_spacing_checked(spda, calls, spacing, is_named):
    kernels = np.stack([[KERNEL, 3 * KERNEL, KERNEL], [KERNEL.T, 2 * KERNEL.T, KERNEL.T]])
    formats.write(Path("a.h5"), Image(np.ones((7, 2, 8, 8)), "ZCYX", {"Z": 0.5}, channels=("a", "b")), {})
    psf = Image(kernels[::-1].swapaxes(0, 1), "ZCYX", {"Z": spacing}, channels=("b", "a"))
    formats.write(Path("psf.ome.tif"), psf, {})
    assert "--joint-axis" in spda("denoise", "a.h5", "--volume-psf", "psf.ome.tif").err[0]
    done = spda("denoise", "a.h5", "--volume-psf", "psf.ome.tif", "--joint-axis", "z", "--preview")
    assert (done.status, "another slice spacing" in said(done)) == (0, is_named)
    np.testing.assert_array_equal(calls[0].volume_psf, kernels)


def test_a_psf_for_each_channel_is_not_taken_for_one_for_each_frame(spda, calls):
    formats.write(Path("a.h5"), Image(np.ones((2, 2, 8, 8)), "TCYX"), {})
    formats.write(Path("psf.h5"), Image(np.stack([KERNEL, KERNEL.T]), "CYX"), {})
    for flags, shape in (([], (2, 3, 3)), (["--joint-axis", "time", "--overwrite"], (2, 1, 3, 3))):
        assert spda("denoise", "a.h5", "--psf", "psf.h5", "--preview", *flags).status == 0
        assert calls[-1].psf.shape == shape
    np.save("plain.npy", np.ones((2, 8, 8)))
    assert "must be one plane" in spda("denoise", "plain.npy", "--psf", "psf.h5").err[0]
