import json
import struct
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from spda_torch import _files as formats
from spda_torch._files import FormatError


@pytest.fixture
def hyperstack():
    return np.arange(2 * 3 * 4 * 5 * 6, dtype=np.uint16).reshape(2, 3, 4, 5, 6)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i4", "u4", "f2", "f4", "f8"])
@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
def test_tiff_values_are_as_stored(folder, counts, dtype, compression):
    tifffile.imwrite("a.tif", counts.astype(dtype), compression=compression)
    np.testing.assert_array_equal(formats.read(folder / "a.tif").data, counts)


@pytest.mark.parametrize("metadata", [None, {}])
def test_pages_written_one_by_one_are_a_stack(folder, rewrite, counts, metadata):
    for frame in range(3):
        tifffile.imwrite("a.tif", counts + frame, append=True, metadata=metadata)
    with tifffile.TiffFile(rewrite("a.tif", "b.tif")) as file:
        assert len(file.pages) == 3
        np.testing.assert_array_equal(file.asarray(), [counts, counts + 1, counts + 2])


@pytest.mark.parametrize("options", [{"imagej": True}, {"metadata": None}, {"compression": "zlib"}])
@pytest.mark.filterwarnings("ignore")
def test_a_truncated_stack_never_passes_for_a_shorter_one(folder, counts, options):
    path = folder / "a.tif"
    tifffile.imwrite(path, np.stack([counts] * 6), **options)
    whole = path.read_bytes()
    for length in range(8, len(whole) // 2, 37):
        path.write_bytes(whole[:length])
        with pytest.raises(FormatError, match="truncated"):
            formats.read(path)


def test_several_series_need_a_choice_but_a_thumbnail_does_not(folder, counts):
    for name, subfiletype in (("two.tif", 0), ("thumbnail.tif", 1)):
        with tifffile.TiffWriter(name) as file:
            file.write(counts)
            file.write(counts[:5, :7], subfiletype=subfiletype)
    assert formats.read(folder / "thumbnail.tif").data.shape == (11, 13)
    assert formats.read(folder / "two.tif", "1").data.shape == (5, 7)
    with pytest.raises(FormatError, match=r"2 images.*0 \(11x13\); 1 \(5x7\)"):
        formats.read(folder / "two.tif")


def test_imagej_axes_and_calibration_survive(folder, rewrite, hyperstack):
    kept = {"unit": "nm", "spacing": 300.0, "finterval": 2.5}
    metadata = {"axes": "TZCYX", "Info": "lens = 60×", "max": 7.0, **kept}  # noqa: RUF001
    tifffile.imwrite("a.tif", hyperstack, imagej=True, resolution=(1 / 65, 1 / 70), metadata=metadata)
    with tifffile.TiffFile(rewrite("a.tif", "b.tif")) as file:
        assert (file.series[0].axes, file.series[0].dtype) == ("TZCYX", "float32")
        assert kept.items() <= file.imagej_metadata.items()
        assert "max" not in file.imagej_metadata
        assert file.imagej_metadata["Info"] == metadata["Info"] + '\nspda = {"seed": 7}'
    # ImageJ has no float64, so the second goes to OME.
    for path in (folder / "b.tif", rewrite("a.tif", "c.tif", "float64")):
        image = formats.read(path)
        assert image.axes == "TZCYX"
        assert image.spacing == pytest.approx({"X": 0.065, "Y": 0.07, "Z": 0.3, "T": 2.5})
        np.testing.assert_array_equal(image.data, hyperstack)


@pytest.mark.parametrize("axes", ["TCZYX", "TCHYX"])
def test_ome_axes_sizes_and_channels_of_the_chosen_image_survive(rewrite, hyperstack, axes):
    metadata = {"axes": axes, "Name": "cell <2> & é", "PhysicalSizeX": 65.0, "PhysicalSizeXUnit": "nm"}
    names = ["DAPI", "GFP 'a' & b", "µ"]
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(hyperstack[0, 0, 0], metadata={"PhysicalSizeX": 9.0})
        file.write(hyperstack, photometric="minisblack", metadata={**metadata, "Channel": {"Name": names}})
    record = {"input": "<a> & 'b'"}
    with tifffile.TiffFile(rewrite("a.ome.tif", "b.tif", select="1", record=record)) as file:
        assert file.series[0].axes == axes
        np.testing.assert_array_equal(file.asarray(), hyperstack)
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
    assert image["Name"] == metadata["Name"]
    assert json.loads(image["Description"]) == record
    assert (image["Pixels"]["PhysicalSizeX"], image["Pixels"]["PhysicalSizeXUnit"]) == (65, "nm")
    assert [channel["Name"] for channel in image["Pixels"]["Channel"]] == names


def test_plain_resolution_and_description_survive(rewrite, counts):
    Image.fromarray(counts).save("a.tif", dpi=(300, 150), description="gate 3")
    with tifffile.TiffFile(rewrite("a.tif", "b.tif")) as file:
        assert (file.pages[0].resolution, file.pages[0].resolutionunit) == ((300, 150), 2)
        assert file.shaped_metadata[0]["description"] == "gate 3"
        assert file.shaped_metadata[0]["spda"] == {"seed": 7}


def test_a_tiff_colour_table_is_for_display_only(folder, counts):
    table = np.tile(np.arange(256, dtype=np.uint16)[::-1] * 257, (3, 1))
    tifffile.imwrite("a.tif", counts.astype(np.uint8), colormap=table)
    np.testing.assert_array_equal(formats.read(folder / "a.tif").data, counts)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("colours", [1, 3])
def test_alpha_is_not_counts_and_invisible_pixels_are_missing(folder, rewrite, counts, name, colours):
    alpha = np.full(counts.shape, 200)
    alpha[2, 3] = 0
    Image.fromarray(np.dstack([counts] * colours + [alpha]).astype(np.uint8)).save(name)
    image = formats.read(folder / name)
    expected = np.stack([np.where(alpha, counts, np.nan)] * colours).squeeze()
    np.testing.assert_array_equal(image.planes(), expected)
    formats.write(folder / "b.png", image, {"seed": 7}, "uint8")
    with Image.open("b.png") as written:
        np.testing.assert_array_equal(np.asarray(written)[..., -1], alpha)
        assert written.text == {"spda": '{"seed": 7}'}


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_sixteen_bit_png_keeps_its_low_bits(folder, counts, samples):
    (folder / "a.png").write_bytes(imagecodecs.png_encode(np.dstack([counts + 300] * samples).squeeze()))
    planes = formats.read(folder / "a.png").planes()
    np.testing.assert_array_equal(planes, np.stack([counts + 300] * (3 if samples > 2 else 1)).squeeze())


def test_a_missing_extra_is_named(folder, counts, monkeypatch):
    (folder / "a.png").write_bytes(imagecodecs.png_encode(np.dstack([counts] * 3)))
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(ImportError, match=r"spda-torch\[codecs\]"):
        formats.read(folder / "a.png")


def test_a_png_is_read_through_its_palette_unless_the_indices_are_selected(folder, counts):
    picture = Image.fromarray(counts.astype(np.uint8))
    picture.putpalette([level for index in range(256) for level in [255 - index] * 3])
    picture.save("grey.png")
    np.testing.assert_array_equal(formats.read(folder / "grey.png").data, 255 - counts)
    picture.putpalette([level for index in range(256) for level in (0, index, 9)])
    picture.save("colour.png")
    with pytest.warns(UserWarning, match="--select indices"):
        np.testing.assert_array_equal(formats.read(folder / "colour.png").planes()[1], counts)
    np.testing.assert_array_equal(formats.read(folder / "colour.png", "indices").data, counts)


def grey_png(width, height, depth, rows, **chunks):
    header = struct.pack(">IIBBBBB", width, height, depth, 0, 0, 0, 0)
    parts = {"IHDR": header, **chunks, "IDAT": zlib.compress(rows), "IEND": b""}
    tagged = [name.encode() + body for name, body in parts.items()]
    framed = [
        struct.pack(">I", len(part) - 4) + part + struct.pack(">I", zlib.crc32(part)) for part in tagged
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.mark.parametrize(
    ("depth", "rows", "last"), [(1, b"\0\x40\0\x40", 1), (2, b"\0\x10\0\x30", 3), (4, b"\0\x01\0\x0f", 15)]
)
def test_shallow_png_is_not_stretched_and_its_transparent_value_is_missing(folder, depth, rows, last):
    (folder / "a.png").write_bytes(grey_png(2, 2, depth, rows))
    np.testing.assert_array_equal(formats.read(folder / "a.png").planes(), [[0, 1], [0, last]])
    (folder / "a.png").write_bytes(grey_png(2, 2, depth, rows, tRNS=b"\0\x01"))
    assert np.isnan(formats.read(folder / "a.png").planes()[0]).tolist() == [False, True]


def test_the_size_limit_is_checked_from_the_header(folder, counts):
    (folder / "a.png").write_bytes(grey_png(100_000, 100_000, 8, b""))
    tifffile.imwrite("a.tif", counts, metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(100_000)
    for name in ("a.png", "a.tif"):
        with pytest.raises(FormatError, match="past the limit"):
            formats.read(folder / name)


def test_unnamed_axes_and_tiny_pixels_fit_in_ome(folder, hyperstack):
    formats.write(folder / "a.tif", formats.Image(hyperstack[0], spacing={"X": 1e-6, "Y": 1e-6}), {})
    image = formats.read(folder / "a.tif")
    assert (image.axes, image.spacing) == ("TZYX", {"X": 1e-6, "Y": 1e-6})


def test_more_axes_than_ome_holds_are_a_warning(folder, hyperstack):
    with pytest.warns(UserWarning, match="OME cannot hold axes QQQQYX"):
        formats.write(folder / "b.ome.tif", formats.Image(np.stack([hyperstack] * 2)), {})
