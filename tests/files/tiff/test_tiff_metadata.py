"""Calibrations, vendors' tags and display tags in TIFF."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile

from spda_torch import _files as formats
from spda_torch._files import FormatError

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("error::UserWarning")]


def read(name="a.tif"):
    return formats.read(Path(name))


def text_tag(code, text):
    return (code, "s", 0, text, True)


def test_imagej_signed_values_are_shifted_back_once(rewrite, counts):
    values = counts.astype(np.int16) - 2
    calibration = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite("a.tif", (values + np.int32(32768)).astype("u2"), imagej=True, metadata=calibration)
    np.testing.assert_array_equal(read().data, values, strict=True)
    np.testing.assert_array_equal(read(rewrite("a.tif", "b.tif")).data, values)


@pytest.mark.parametrize(
    ("function", "message", "slope"), [(0, "--gain=0.5 --offset=3", 0.5), (4, "not a straight", 1)]
)
def test_other_imagej_calibrations_are_applied_or_named(counts, function, message, slope):
    tifffile.imwrite("a.tif", counts, imagej=True, metadata={"cf": function, "c0": 3.0, "c1": 0.5})
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read().data, counts * slope + 3 * (function == 0))


@pytest.mark.parametrize(
    ("tags", "size"),
    [
        ([text_tag(34682, "[Scan]\r\nPixelWidth=2.5e-009\r\nPixelHeight=5e-009\r\n")], (2.5, 5)),
        ([text_tag(34683, '<M><PixelSize><X unit="m">2e-9</X><Y unit="m">3e-9</Y></PixelSize></M>')], (2, 3)),
        ([text_tag(34118, "0\r\n0\r\n0\r\n1.3e-010\r\n")], (10.24, 10.24)),
        ([text_tag(34118, "AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 7.5 nm\r\n")], (7.5, 7.5)),
        (
            [
                text_tag(65003, "nm"),
                text_tag(65004, "nm"),
                (65009, "d", 1, 4.0, True),
                (65010, "d", 1, 6.0, True),
            ],
            (4, 6),
        ),
    ],
)
def test_a_vendors_pixel_size_replaces_the_print_size(rewrite, counts, tags, size):
    tifffile.imwrite("a.tif", counts, metadata=None, resolution=(72, 72), resolutionunit=3, extratags=tags)
    expected = {"X": size[0] / 1000, "Y": size[1] / 1000}
    assert read().spacing == pytest.approx(expected)
    assert read(rewrite("a.tif", "b.tif")).spacing == pytest.approx(expected)
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].resolution == pytest.approx((1e7 / size[0], 1e7 / size[1]))


def test_olympus_data_is_preferred_to_its_rendering(counts):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(np.dstack([counts] * 3).astype("u1"), metadata=None)
        file.write(counts, metadata=None, extratags=[(33560, "B", 200, bytes(200), True)])
    with tifffile.TiffFile("a.tif") as file:
        start = file.pages[1].tags[33560].valueoffset
    header = struct.pack("<4s6xhhhhh6x32sh", b"SIS0", 0, 0, 1, 0, 118, b"", 1)
    header += struct.pack("<hhI", 1, 0, start + 68)  # One entry, which points to the pixel size.
    with Path("a.tif").open("r+b") as file:
        file.seek(start)
        file.write(header + struct.pack("<10xhdd", -9, 2.0, 3.0))
    np.testing.assert_array_equal(read().data, counts)
    assert read().spacing == pytest.approx({"X": 0.002, "Y": 0.003})


@pytest.mark.parametrize(
    ("tag", "message"),
    [
        (text_tag(34682, "[Image]\r\nResolutionY=9\r\n"), "last 2 rows"),
        (text_tag(34683, "<broken"), "not understood"),
    ],
)
def test_a_data_bar_or_a_garbled_tag_is_a_warning(counts, tag, message):
    tifffile.imwrite("a.tif", counts, metadata=None, extratags=[tag])
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read().data, counts)


@pytest.mark.parametrize("target", ["b.tif", "b.ome.tif"])
def test_orientation_and_inversion_are_kept_or_named(rewrite, counts, target):
    tifffile.imwrite("a.tif", counts, photometric="miniswhite", extratags=[(274, "H", 1, 4, False)])
    with tifffile.TiffFile(rewrite("a.tif", target)) as file:
        assert (file.pages[0].photometric, file.pages[0].tags["Orientation"].value) == (0, 4)
        np.testing.assert_array_equal(file.asarray(), counts)
    with pytest.warns(UserWarning) as caught:
        rewrite("a.tif", "b.npy")
    assert "orientation" in str(caught[0].message)
    assert "white" in str(caught[1].message)


def test_a_colour_table_is_kept_for_imagej_and_otherwise_named(rewrite, counts):
    table = np.tile(np.arange(256, dtype=np.uint16)[::-1] * 257, (3, 1))
    tifffile.imwrite("a.tif", counts.astype("u1"), imagej=True, colormap=table)
    with tifffile.TiffFile(rewrite("a.tif", "b.tif")) as file:
        np.testing.assert_array_equal(file.pages[0].colormap, table)
    with pytest.warns(UserWarning, match="colour table is not kept"):
        rewrite("a.tif", "b.ome.tif")


def test_an_unknown_compression_is_not_called_damage(counts):
    tifffile.imwrite("a.tif", counts)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        file.pages[0].tags["Compression"].overwrite(32909)
    with pytest.raises(FormatError, match=r"^uses a feature"):
        read()


def test_a_missing_partner_file_is_not_called_damage(counts):
    planes = (
        '<TiffData PlaneCount="1"/><TiffData FirstZ="1"><UUID FileName="b.tif">urn:uuid:2</UUID></TiffData>'
    )
    sizes = 'DimensionOrder="XYZCT" Type="uint16" SizeX="13" SizeY="11" SizeZ="2" SizeC="1" SizeT="1"'
    xml = (
        f'<?xml version="1.0"?><OME UUID="urn:uuid:1"><Image><Pixels {sizes}>{planes}</Pixels></Image></OME>'
    )
    tifffile.imwrite("a.tif", counts, description=xml, metadata=None)
    with pytest.raises(FormatError, match=r"^is one of a set of files.*b\.tif"):
        read()


def test_micro_managers_summary_gives_the_interval_and_the_channels(counts, monkeypatch):
    tifffile.imwrite("a.tif", np.stack([[counts] * 2] * 5), metadata={"axes": "TCYX"})
    summary = {"Interval_ms": 250, "PixelSize_um": 0.1, "z-step_um": 0, "ChNames": ["DAPI", "GFP"]}
    monkeypatch.setattr(tifffile.TiffFile, "micromanager_metadata", {"Summary": summary})
    assert read().spacing == pytest.approx({"T": 0.25, "Y": 0.1, "X": 0.1})
    assert read().channels == ("DAPI", "GFP")


@pytest.mark.parametrize(
    ("vendor", "found"),
    [
        ("stk", {"TimeCreated": 5000 + 250 * np.arange(5), "ZDistance": np.zeros(5)}),
        ("fluoview", {"Dimensions": [["X", 13, 0.0, 0.0, "um"], ["T", 5, 0.0, 250.0, "ms"]]}),
    ],
)
def test_a_vendors_frame_interval_is_read(counts, monkeypatch, vendor, found):
    tifffile.imwrite("a.tif", np.stack([counts] * 5), metadata={"axes": "TYX"})
    monkeypatch.setattr(tifffile.TiffFile, f"{vendor}_metadata", found)
    assert read().spacing == {"T": 0.25}


@pytest.mark.parametrize(
    ("interval", "stamps", "expected"),
    [(0.5, [], {"T": 0.5}), (0, [70, 70.25, 70.5], {"T": 0.25}), (0, [70, 71, 75], {})],
    ids=["stated", "even stamps", "uneven stamps"],
)
def test_an_lsms_frame_interval_is_its_own_or_that_of_its_time_stamps(counts, interval, stamps, expected):
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    fields = {"MagicNumber": 0x0400494C, "StructureSize": info.nbytes, "TimeIntervall": interval}
    fields |= {"DimensionX": 13, "DimensionY": 11, "DimensionZ": 1, "DimensionChannels": 1}
    fields |= {"DimensionTime": 3, "ScanType": 3, "VoxelSizeX": 2e-7, "VoxelSizeY": 3e-7}
    frames = np.stack([counts + frame for frame in range(3)])

    def save(**more):
        for name, value in (fields | more).items():
            info[name] = value
        with tifffile.TiffWriter("a.lsm") as file:
            for frame in frames:  # Each is followed by its thumbnail.
                file.write(frame, metadata=None, extratags=[(34412, "B", info.nbytes, info.tobytes(), True)])
                file.write(np.zeros((4, 4), "u1"), metadata=None, subfiletype=1)
        return Path("a.lsm").stat().st_size

    save(OffsetTimeStamps=save())
    with Path("a.lsm").open("ab") as file:
        file.write(struct.pack(f"<ii{len(stamps)}d", 8 + 8 * len(stamps), len(stamps), *stamps))
    image = read("a.lsm")
    np.testing.assert_array_equal(image.data.squeeze(), frames)
    assert image.spacing == pytest.approx({"X": 0.2, "Y": 0.3} | expected)
    if stamps:
        np.testing.assert_array_equal(image.label(image.axes.index("T")).values, stamps)


def test_a_reciprocal_scale_is_named_when_ome_cannot_hold_it(rewrite, counts):
    tifffile.imwrite("a.tif", counts, imagej=True, resolution=(5, 5), metadata={"unit": "1/nm"})
    assert read(rewrite("a.tif", "b.tif")).native["tiff"].imagej["unit"] == "1/nm"
    with pytest.warns(UserWarning, match="scale in 1/nm is not kept"):
        rewrite("a.tif", "b.ome.tif")


@pytest.mark.parametrize("pages", [1, 3])
def test_pages_split_from_an_imagej_stack_are_sound(rewrite, counts, pages):
    stack = np.stack([counts + page for page in range(pages)]).squeeze()
    description = "ImageJ=1.53t\nimages=10\nslices=10\nunit=1/nm\n"
    tifffile.imwrite("a.tif", stack, photometric="minisblack", description=description, metadata=None)
    with pytest.warns(UserWarning) as caught:
        np.testing.assert_array_equal(np.load(rewrite("a.tif", "b.npy")), stack)
    assert "larger stack" in str(caught[0].message)
    assert "1/nm" in str(caught[1].message)
