"""Event lists. Where each event belongs is worked out by astropy, from the list's own columns."""

import json
import re

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from spda_torch import _limits

pytestmark = [
    pytest.mark.usefixtures("calls"),
    pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning"),
]
STAR = (4120.3, 4071.8)
WHOLE_SKY = 41253  # Square degrees.


def save(name, header=None, **columns):
    made = [fits.Column(key, form, unit, array=values) for key, (form, unit, values) in columns.items()]
    table = fits.BinTableHDU.from_columns(made, name="EVENTS")
    table.header.update(header or {})
    times = fits.BinTableHDU.from_columns([fits.Column("START", "D", array=[3.5])], name="GTI")
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"OBJECT": "M82"})), table, times]).writeto(name)


def sky_pixels(rotation=0):
    """A Chandra-like WCS, and the same as the keywords of columns 1 and 2."""
    cards = {"CTYPE1": "RA---TAN", "CRVAL1": 149.1, "CRPIX1": 4096.5, "CDELT1": -1.4e-4, "CROTA2": rotation}
    cards |= {"CTYPE2": "DEC--TAN", "CRVAL2": 69.7, "CRPIX2": 4096.5, "CDELT2": 1.4e-4}
    short = {"CTYPE": "TCTYP", "CRVAL": "TCRVL", "CRPIX": "TCRPX", "CDELT": "TCDLT", "CROTA": "TCROT"}
    header = {short[key[:5]] + key[5]: value for key, value in cards.items()}
    return WCS(cards), header | {"TLMIN1": 0.5, "TLMAX1": 8192.5, "TLMIN2": 0.5, "TLMAX2": 8192.5}


@pytest.fixture
def photons():
    rng = np.random.default_rng(0)
    background, star = rng.uniform((4050, 4040), (4150, 4100), (900, 2)), rng.normal(STAR, 0.2, (300, 2))
    x, y = np.concatenate([background, star]).T
    # In float32 some would lie exactly on the edge of a pixel, where astropy's rounding could go either way.
    x, y = ((np.floor(values * 128) / 128 + 1 / 256).astype("f4") for values in (x, y))
    return x, y, rng.integers(200, 9000, len(x)).astype("f4")


@pytest.fixture
def chandra(folder, photons):
    x, y, energy = photons
    wcs, header = sky_pixels()
    header["EXPOSURE"] = 9.5
    save("a.fits", header, x=("E", "pixel", x), y=("E", "pixel", y), energy=("E", "eV", energy))
    return wcs.all_pix2world(x, y, 1)


def histogram(header, longitudes, latitudes):
    """The image that has the WCS of `header`, and these events."""
    x, y = WCS(header).celestial.all_world2pix(longitudes, latitudes, 0)
    return np.histogram2d(y, x, [np.arange(header[key] + 1) - 0.5 for key in ("NAXIS2", "NAXIS1")])[0]


@pytest.mark.parametrize(("size", "rotation"), [(2, 0), (0.5, 30), (3.3, -100)])
def test_every_event_lands_in_the_pixel_at_its_place_on_the_sky(spda, calls, photons, size, rotation):
    x, y, _ = photons
    wcs, header = sky_pixels(rotation)
    save("a.evt", header, X=("E", "", x), Y=("E", "", y))
    assert spda("denoise", "a.evt", "--bin", size).err == []
    header = fits.getheader("a_denoised.fits")
    counts = calls[0].counts
    assert counts.sum() == len(x)
    np.testing.assert_array_equal(counts, histogram(header, *wcs.all_pix2world(x, y, 1)))
    row, column = np.unravel_index(counts.argmax(), counts.shape)
    assert WCS(header, key="P").all_pix2world([[column, row]], 0)[0] == pytest.approx(STAR, abs=size)
    assert header["LTM1_1"] * STAR[0] + header["LTV1"] == pytest.approx(column + 1, abs=1)
    pixels_from_tlmin = (header["CRVAL1P"] - 0.5) / size
    assert pixels_from_tlmin == pytest.approx(round(pixels_from_tlmin))


@pytest.mark.usefixtures("chandra")
def test_the_image_keeps_the_observations_keywords_and_tables_but_not_those_of_columns(spda):
    spda("denoise", "a.fits", "--bin", 2)
    with fits.open("a_denoised.fits") as hdus:
        hdus.verify("exception")
        header = hdus[0].header
        assert hdus["GTI"].data["START"] == [3.5]
    assert (header["OBJECT"], header["EXPOSURE"]) == ("M82", 9.5)
    assert json.loads(header["SPDA"])["bin"] == 2
    assert not [key for key in header if key.startswith(("TTYPE", "TCRPX", "TLMIN"))]


@pytest.mark.parametrize("centre", [(0.2, 10), (100, 89.5), (266, -29)])
@pytest.mark.parametrize(("columns", "frame"), [(("RA", "DEC"), "fk5"), (("L", "B"), "galactic")])
def test_angles_are_projected_across_longitude_zero_and_at_a_pole(spda, calls, centre, columns, frame):
    rng = np.random.default_rng(0)
    middle = SkyCoord(*centre, unit="deg", frame=frame)
    degree = middle.data.lon.unit
    bearings, distances = rng.uniform(0, 360, 500) * degree, rng.uniform(0, 2, 500) * degree
    sky = middle.directional_offset_by(bearings, distances).data
    positions = {columns[0]: ("D", "deg", sky.lon.deg), columns[1]: ("D", "deg", sky.lat.deg)}
    save("a.fits", {"RADECSYS": "FK5"}, **positions)
    assert spda("denoise", "a.fits", "--bin", 0.25).err == []
    header = fits.getheader("a_denoised.fits")
    assert max(calls[0].counts.shape) <= 18
    assert calls[0].counts.sum() == 500
    np.testing.assert_array_equal(calls[0].counts, histogram(header, sky.lon.deg, sky.lat.deg))
    assert WCS(header).pixel_to_world(0, 0).frame.name == frame
    assert header["CDELT1"] == -0.25


def test_an_even_sky_is_even_and_what_is_off_it_is_missing(spda, calls):
    rng = np.random.default_rng(0)
    longitudes, latitudes = rng.uniform(0, 360, 40000), np.degrees(np.arcsin(rng.uniform(-1, 1, 40000)))
    save("a.fits", RA=("D", "deg", longitudes), DEC=("D", "deg", latitudes))
    spda("denoise", "a.fits", "--bin", 10)
    seen = calls[0].counts[~calls[0].mask]
    assert calls[0].mask[0, 0]
    assert seen.mean() == pytest.approx(40000 * 10**2 / WHOLE_SKY, rel=0.02)
    assert seen.var() == pytest.approx(seen.mean(), rel=0.25)


def test_whole_positions_fill_pixels_evenly_and_null_ones_are_counted(spda, calls):
    y, x = np.mgrid[1:9, 1:13].reshape(2, -1)
    header = {"TLMIN1": 1, "TLMAX1": 99, "TLMIN2": 1, "TLMAX2": 99, "TNULL1": 50}
    save("a.fits", header, X=("J", "", [*x, 50, -9]), Y=("J", "", [*y, 1, 1]))
    assert "2 events have no valid position" in spda("denoise", "a.fits", "--bin", 4).err[0]
    assert calls[0].counts.tolist() == [[16] * 3] * 2
    assert "whole number" in spda("denoise", "a.fits", "--bin", 1.5, "--overwrite").err[0]


@pytest.mark.parametrize("energy", ["500:7000", "0.5:7keV", "500eV:7kev"])
def test_an_energy_range_keeps_the_grid(spda, calls, chandra, photons, energy):
    spda("denoise", "a.fits", "--bin", 4, "-o", "all.fits")
    spda("denoise", "a.fits", "--bin", 4, "--energy", energy)
    kept = (photons[2] >= 500) & (photons[2] <= 7000)
    expected = histogram(fits.getheader("all.fits"), *(values[kept] for values in chandra))
    np.testing.assert_array_equal(calls[1].counts, expected)


@pytest.mark.parametrize(
    ("flags", "edges", "centres"),
    [
        ("--energy 1:7keV --energy-bins 3", [1000, 3000, 5000, 7000], [2000, 4000, 6000]),
        ("--energy 1:8keV --energy-bins 3log", [1000, 2000, 4000, 8000], 2**0.5 * np.array([1e3, 2e3, 4e3])),
        ("--energy-bins 0.5,1.2,2,7keV", [500, 1200, 2000, 7000], None),
    ],
)
def test_energy_bins_make_a_cube_that_states_its_bands(spda, calls, chandra, photons, flags, edges, centres):
    (note,) = spda("denoise", "a.fits", "--bin", 4, *flags.split()).err
    assert "--joint-axis E" in note
    np.testing.assert_array_equal(calls[0].counts.sum((1, 2)), np.histogram(photons[2], edges)[0])
    bands, header = fits.getdata("a_denoised.fits", "EBOUNDS"), fits.getheader("a_denoised.fits")
    np.testing.assert_allclose([bands["E_MIN"], bands["E_MAX"]], [edges[:-1], edges[1:]])
    kept = (photons[2] >= edges[0]) & (photons[2] <= edges[-1])
    expected = histogram(header, *(values[kept] for values in chandra))
    np.testing.assert_array_equal(calls[0].counts.sum(0), expected)
    if centres is not None:
        np.testing.assert_allclose(WCS(header).sub([3]).pixel_to_world([0, 1, 2]).to_value("eV"), centres)


def test_a_region_is_given_in_sky_pixels_or_on_the_sky(spda, calls, chandra):
    ra, dec = sky_pixels()[0].all_pix2world([STAR], 1)[0]
    for region in (f"{STAR[0]},{STAR[1]},22,10", f"{ra},{dec}deg,{22 * 0.504},{10 * 0.504}arcsec"):
        spda("denoise", "a.fits", "--bin", 2, "--region", region, "--overwrite")
        counts = calls[-1].counts
        assert counts.shape == (5, 11)
        assert counts[2, 5] >= 300  # The star.
        np.testing.assert_array_equal(counts, histogram(fits.getheader("a_denoised.fits"), *chandra))


@pytest.mark.usefixtures("chandra")
def test_the_suggested_pixel_size_works(spda, calls):
    assert "try --bin 1 (sky pixels), for an image of 61x101" in spda("denoise", "a.fits").err[0]
    described = spda("info", "a.fits")
    assert described.status == 0
    assert "1,200 events" in described.out[-1]
    spda("denoise", "a.fits", "--bin", 1)
    assert calls[0].counts.shape == (61, 101)


@pytest.mark.usefixtures("chandra")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("a.fits --bin 0.001", "larger --bin"),
        ("a.fits --bin 1e-320", "larger --bin"),
        ("a.fits --bin 2 --region 1,1,1e300", "larger --bin"),
        ("a.fits --bin 2 --energy-bins 2000000000", "fewer bands"),
        ("a.fits --bin 5000", "smaller one"),
        ("a.fits --bin 2 --energy 0.5:7", "with energy from"),
        ("a.fits --bin 2 --energy 7:0.5keV", "must rise"),
        ("a.fits --bin 2 --region 10,10,20", "no event in that region"),
        ("a.fits --bin 2 --columns detx,dety", "two of x, y, energy"),
        ("a.fits --bin 2 --energy 0:7keV --energy-bins 2log", "cannot start at 0"),
        ("a.fits --bin 2 --energy 1:2 --energy-bins 1,2,3", "leave out --energy"),
        ("a.fits --energy 1:2", "pass --bin too"),
        ("image.fits --bin 2", "leave out --bin"),
    ],
)
def test_a_mistake_is_named_before_any_work(spda, calls, counts, flags, message):
    fits.writeto("image.fits", counts)
    done = spda("denoise", *flags.split())
    assert (done.status, len(done.err), calls) == (1, 1, [])
    assert message in done.err[0]


@pytest.mark.parametrize(
    "flag", ["--energy=5", "--energy=1:2kg", "--region=1,2", "--region=1,2,0", "--energy-bins=0"]
)
def test_a_malformed_value_is_a_usage_error(spda, flag):
    with pytest.raises(SystemExit, match="2"):
        spda("denoise", "a.fits", "--bin", 2, flag)


@pytest.mark.usefixtures("chandra")
def test_a_list_past_the_size_limit_is_refused(spda, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_ELEMENTS", 1199)
    assert "1,200 events, past the limit" in spda("denoise", "a.fits", "--bin", 8).err[0]


def test_columns_in_either_order_and_xmms_spare_keywords_give_the_same_image(spda, calls, chandra, photons):
    x, y, _ = photons
    spare = {f"REF{'XY'[int(key[-1]) - 1]}{key[1:5]}": value for key, value in sky_pixels()[1].items()}
    save("b.fits", spare, Y=("E", "", y), X=("E", "", x))
    spda("denoise", "b.fits", "--bin", 2)
    np.testing.assert_array_equal(calls[0].counts, histogram(fits.getheader("b_denoised.fits"), *chandra))


@pytest.mark.parametrize("form", ["J", "E"])
@pytest.mark.parametrize(
    ("flags", "widths", "said"),
    [
        ("--energy-bins 10", [5] * 10, False),
        ("--energy-bins 20", [2] * 25, True),
        ("--energy-bins 4", [12] * 4, True),
        ("--energy-bins 80", [1] * 50, True),
        ("--energy 40:59 --energy-bins 4", [5] * 4, False),
        ("--energy-bins 40,42,50", [2, 9], False),
        ("--energy 40:80 --energy-bins 2log", [17, 24], False),
    ],
)
def test_bands_hold_whole_channels_and_state_their_width(spda, calls, form, flags, widths, said):
    channels, y, x = np.mgrid[35:85, 1:3, 1:3].reshape(3, -1)
    save("a.fits", X=("J", "", x), Y=("J", "", y), PI=(form, "", channels))
    assert bool(spda("denoise", "a.fits", "-q", "--bin", 1, *flags.split()).err) == said
    bands = fits.getdata("a_denoised.fits", "EBOUNDS")
    assert calls[0].counts[:, 0, 0].tolist() == (bands["E_MAX"] - bands["E_MIN"]).tolist() == widths


@pytest.mark.parametrize("columns", [("RA", "DEC"), ("X", "Y")])
@pytest.mark.parametrize("strays", [1, 20, 250])
def test_strays_do_not_set_the_suggestion_and_following_it_keeps_the_field(spda, calls, columns, strays):
    rng = np.random.default_rng(0)
    field, flags = rng.normal(0, 1, (7500, 2)), []
    for name, far in (("a.fits", 0), ("b.fits", strays)):
        events = np.concatenate([field, rng.uniform(20, 45, (far, 2)) * rng.choice([-1, 1], (far, 2))])
        save(
            name, **{column: ("D", "", 30 + values) for column, values in zip(columns, events.T, strict=True)}
        )
        flags.append(re.search(r"--bin [\d.]+( --region=\S+\d)?", spda("denoise", name).err[0])[0].split())
    assert flags[0] == flags[1][:2]
    spda("denoise", "b.fits", *flags[1])
    assert 7490 <= calls[0].counts.sum() <= 7500


@pytest.mark.usefixtures("chandra")
@pytest.mark.parametrize(("image", "status"), [(np.eye(4), 1), (np.zeros((32, 32)), 1), (np.eye(32), 0)])
def test_an_image_never_hides_the_events(spda, image, status):
    with fits.open("a.fits") as hdus:
        fits.HDUList([fits.PrimaryHDU(image), hdus[1]]).writeto("b.fits")
    done = spda("denoise", "b.fits")
    assert (done.status, "--bin" in done.err[0]) == (status, True)
