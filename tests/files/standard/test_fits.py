import gzip
import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

from spda_torch import _files as formats
from spda_torch._files import FormatError


@pytest.fixture
def wcs():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = (83.6, 22.0), (6, 5), (-0.01, 0.01)
    return wcs


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.fits.fz"])
def test_wcs_survives_and_stale_keys_do_not(rewrite, counts, wcs, name):
    header = wcs.to_header()
    header["DATAMAX"] = 20
    primary = fits.PrimaryHDU(header=fits.Header({"OBJECT": "Crab"}))
    kind = fits.CompImageHDU if name.endswith("fz") else fits.ImageHDU
    fits.HDUList([primary, kind(counts, header, name="SCI")]).writeto(name, checksum=True)
    with fits.open(rewrite(name, "b.fits")) as hdus:
        hdus.verify("exception")
        assert hdus[0].header["OBJECT"] == "Crab"
        assert hdus["SCI"].header["BITPIX"] == -32
        np.testing.assert_array_equal(hdus["SCI"].data, counts)
        assert WCS(hdus["SCI"].header).wcs.compare(WCS(header).wcs)
        for hdu in hdus:
            assert not {"BZERO", "BSCALE", "CHECKSUM", "DATASUM", "DATAMAX", "ZIMAGE"} & set(hdu.header)


@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (1, 32768), (0.5, 10)])
@pytest.mark.parametrize("blank", [0, -32768])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaling_is_applied_and_blank_is_missing(folder, rewrite, scale, zero, blank, kind):
    fits.HDUList([fits.PrimaryHDU(), kind(np.array([[2, 4], [blank, 8]], np.int16))]).writeto("a.fits")
    with fits.open("a.fits", "update", disable_image_compression=True) as hdus:
        hdus[1].header.update(BSCALE=scale, BZERO=zero, BLANK=blank)
    expected = np.array([[2, 4], [np.nan, 8]]) * scale + zero
    np.testing.assert_array_equal(formats.read(folder / "a.fits").planes(), expected)
    assert "BLANK" not in fits.getheader(rewrite("a.fits", "b.fits"), 1)


def test_distortion_tables_and_other_tables_survive(rewrite, counts, wcs):
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(np.ones((4, 4), np.float32), (1, 1), (1, 1), (4, 4))
    hdus = wcs.to_fits()
    hdus[0].data = counts
    hdus.append(fits.BinTableHDU.from_columns([fits.Column("START", "D", array=[3.5])], name="GTI"))
    hdus.writeto("a.fits")
    with fits.open(rewrite("a.fits", "b.fits")) as out:
        assert out["GTI"].data["START"] == [3.5]
        np.testing.assert_allclose(WCS(out[0].header, out).all_pix2world(2, 3, 0), wcs.all_pix2world(2, 3, 0))


def test_a_cube_keeps_its_axes_of_length_one(rewrite, counts):
    cube = np.stack([counts, counts * 2])[None]
    fits.writeto("a.fits", cube)
    written = fits.getdata(rewrite("a.fits", "b.fits.gz"))
    np.testing.assert_array_equal(written, cube.astype(">f4"), strict=True)


def test_several_images_are_listed_and_can_be_picked(folder, counts):
    images = [fits.ImageHDU(counts * version, name="SCI", ver=version) for version in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *images, fits.ImageHDU(counts * 3, name="ERR")]).writeto("a.fits")
    with pytest.raises(FormatError, match=r"holds 3 images.*--select.*3 or ERR \(11x13\)"):
        formats.read(folder / "a.fits")
    for select, factor in (("1", 1), ("SCI,2", 2), ("err", 3)):
        np.testing.assert_array_equal(formats.read(folder / "a.fits", select).data, counts * factor)
    for select, message in (("SCI", "holds 2 images"), ("DQ", "no image called 'DQ'")):
        with pytest.raises(FormatError, match=message):
            formats.read(folder / "a.fits", select)


def test_an_event_list_is_named(folder):
    columns = [fits.Column(name, "E", array=[1, 2]) for name in ("RA", "DEC")]
    fits.BinTableHDU.from_columns(columns, name="EVENTS").writeto("a.fits")
    with pytest.raises(FormatError, match=r"event list.*--bin"):
        formats.read(folder / "a.fits")


def test_the_size_limit_is_checked_from_the_header(folder):
    header = fits.PrimaryHDU(np.zeros((2, 2), np.int16)).header
    header.update(NAXIS1=100_000, NAXIS2=100_000)
    (folder / "a.fits.gz").write_bytes(gzip.compress(header.tostring().encode()))
    with pytest.raises(FormatError, match="past the limit"):
        formats.read(folder / "a.fits.gz")


def test_any_name_in_the_record_stays_text_and_a_rerun_replaces_it(rewrite, counts):
    fits.writeto("a.fits", counts, fits.Header({"BUNIT": "count"}))
    assert fits.getval(rewrite("a.fits", "b.fits"), "BUNIT") == "count"
    record = {"input": "l'été' / &\nEND  " * 12, "exposure": "map.fits"}
    header = fits.getheader(rewrite("b.fits", "c.fits", record=record))
    assert json.loads(header["SPDA"]) == record
    assert "BUNIT" not in header


def test_a_card_that_breaks_the_standard_does_not_lose_the_result(folder, rewrite, counts):
    fits.writeto("a.fits", counts, fits.Header({"AAAA": 1234, "BBBB": "text"}))
    raw = (folder / "a.fits").read_bytes()
    (folder / "a.fits").write_bytes(raw.replace(b"AAAA", b"a.@a").replace(b"'text    '", b"te\txt, 1.2"))
    with pytest.warns(UserWarning, match="not valid FITS"):
        rewrite("a.fits", "b.fits")
    np.testing.assert_array_equal(formats.read(folder / "b.fits").data, counts)


def test_losing_the_wcs_is_said(rewrite, counts, wcs):
    fits.writeto("a.fits", counts, wcs.to_header())
    with pytest.warns(UserWarning, match="cannot hold the WCS"):
        rewrite("a.fits", "b.tif")


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
@pytest.mark.parametrize("kept", [0.55, 0.7, 0.9])
def test_a_cut_in_a_later_extension_is_noticed(folder, name, kept):
    noise = np.random.default_rng(0).random((2, 30, 30))
    fits.HDUList([fits.PrimaryHDU(noise[0]), fits.ImageHDU(noise[1])]).writeto(name)
    whole = (folder / name).read_bytes()
    (folder / name).write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(FormatError, match="truncated"):
        formats.read(folder / name, "1")


def test_a_file_that_lacks_only_its_padding_is_read(folder, counts):
    fits.writeto("a.fits", counts)
    (folder / "a.fits").write_bytes((folder / "a.fits").read_bytes()[: 2880 + counts.nbytes])
    with pytest.warns(UserWarning, match="truncated"):
        np.testing.assert_array_equal(formats.read(folder / "a.fits").data, counts)


def test_bytes_after_the_last_extension_are_not_damage(folder, counts):
    fits.writeto("a.fits", counts)
    (folder / "a.fits").write_bytes((folder / "a.fits").read_bytes() + b"from the archive".ljust(2880))
    with pytest.warns(UserWarning, match="not a FITS extension"):
        np.testing.assert_array_equal(formats.read(folder / "a.fits").data, counts, strict=True)


def test_a_cube_with_its_spectrum_first_is_not_smoothed_along_it(folder, rewrite, counts):
    cube = np.stack([counts + level for level in range(6)])
    types = fits.Header({"CTYPE1": "WAVE", "CTYPE2": "RA---TAN", "CTYPE3": "DEC--TAN"})
    fits.writeto("a.fits", np.moveaxis(cube, 0, -1), types)
    image = formats.read(rewrite("a.fits", "b.fits"))
    assert image.names == ("DEC", "RA", "WAVE")
    np.testing.assert_array_equal(image.planes(), cube)


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_a_table_with_rows_of_any_length_survives(rewrite, counts, name):
    table = fits.BinTableHDU.from_columns([fits.Column("R", "PJ()", array=[[1], [2, 3]])], name="REGION")
    fits.HDUList([fits.PrimaryHDU(counts), table]).writeto(name)
    assert [row.tolist() for row in fits.getdata(rewrite(name, "b.fits"), "REGION")["R"]] == [[1], [2, 3]]
