"""What holds for every format."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from spda_torch import _files as formats
from spda_torch import _limits
from spda_torch._files import FormatError, Image

SUFFIXES = [suffix for kind in formats.FORMATS for suffix in kind.suffixes]
ONE_OF_EACH = [".tif", ".ome.tif", ".fits", ".fits.gz", ".png", ".npy", ".npz", ".mrc", ".h5", ".mat"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_counts_come_back_unscaled_under_an_upper_case_accented_name(folder, counts, suffix):
    if suffix == ".hspy":
        pytest.importorskip("rsciio")  # it is under the GPL, so the test extra leaves it out
    path = folder / f"été 1.5{suffix.upper()}"
    formats.write(path, Image(counts), {}, "uint16")
    assert list(folder.iterdir()) == [path]
    np.testing.assert_array_equal(formats.read(path).data, counts)


@pytest.mark.parametrize("source", [".tif", ".mat", ".h5"])
@pytest.mark.parametrize("target", [".tif", ".ome.tif", ".fits", ".mrc", ".h5", ".mat"])
@pytest.mark.parametrize(("axes", "frames"), [("ZYX", 3), ("YXS", 3), ("YXC", 2)])
def test_image_axes_stay_the_image_in_another_format(folder, rewrite, source, target, axes, frames):
    planes = np.arange(frames * 5 * 7.0).reshape(frames, 5, 7)
    stored = planes if axes == "ZYX" else np.moveaxis(planes, 0, -1)
    formats.write(folder / f"a{source}", Image(stored, axes), {})
    np.testing.assert_array_equal(formats.read(rewrite(f"a{source}", f"b{target}")).planes(), planes)


@pytest.mark.parametrize("source", [".tif", ".mrc", ".h5"])
@pytest.mark.parametrize("target", [".tif", ".mrc", ".h5"])
def test_pixel_size_crosses_formats(folder, rewrite, source, target):
    spacing = {"X": 1.5e-4, "Y": 2.5e-4, "Z": 4e-3}
    formats.write(folder / f"a{source}", Image(np.ones((2, 5, 7)), "ZYX", spacing), {})
    assert formats.read(rewrite(f"a{source}", f"b{target}")).spacing == pytest.approx(spacing)


def test_losing_the_pixel_size_is_said(folder, counts):
    with pytest.warns(UserWarning, match="pixel size is not kept in NPY"):
        formats.write(folder / "a.npy", Image(counts, spacing={"X": 1, "Y": 1}), {})


@pytest.mark.parametrize("suffix", ONE_OF_EACH)
def test_a_truncated_file_is_refused_or_read_in_full(folder, counts, suffix):
    path = folder / f"a{suffix}"
    data = counts if suffix == ".png" else np.stack([counts + frame for frame in range(5)])
    formats.write(path, Image(data), {}, "uint16")
    whole, refused = path.read_bytes(), 0
    for length in np.linspace(0, len(whole) - 1, 40).astype(int):
        path.write_bytes(whole[:length])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                planes = formats.read(path).planes()
        except FormatError as error:
            assert "truncated" in str(error), length
            refused += 1
        else:
            np.testing.assert_array_equal(planes, data, err_msg=f"cut at {length}")
    assert refused >= 20


@pytest.mark.parametrize("suffix", ONE_OF_EACH)
@pytest.mark.filterwarnings("ignore")
def test_text_under_an_image_extension_is_refused(folder, suffix):
    (folder / f"a{suffix}").write_text("<html>Not found</html>" * 200)
    with pytest.raises(FormatError, match="not what its extension says"):
        formats.read(folder / f"a{suffix}")


@pytest.mark.parametrize("suffix", ONE_OF_EACH)
def test_the_size_limit_is_exact(folder, counts, monkeypatch, suffix):
    path = folder / f"a{suffix}"
    formats.write(path, Image(counts), {}, "uint16")
    monkeypatch.setattr(_limits, "MAX_ELEMENTS", counts.size)
    assert formats.read(path).data.shape == counts.shape
    monkeypatch.setattr(_limits, "MAX_ELEMENTS", counts.size - 1)
    with pytest.raises(FormatError, match="past the limit"):
        formats.read(path)


@pytest.mark.parametrize(
    ("name", "data", "dtype", "message"),
    [
        ("a.png", np.ones((5, 5)), "float32", "PNG cannot hold float32"),
        ("a.png", np.ones((2, 5, 5)), "uint8", "cannot hold a stack"),
        ("a.png", np.full((5, 5), 255.6), "uint8", "uint8 cannot hold values"),
        ("a.tif", np.full((5, 5), -0.6), "uint16", "uint16 cannot hold values"),
        ("a.tif", np.full((5, 5), 2.0**32, np.float32), "uint32", "uint32 cannot hold values"),
        ("a.mrc", np.ones((5, 5)), "float64", "MRC cannot hold float64"),
        ("a.mrc", np.ones((2, 2, 2, 5, 5)), "float32", "cannot hold 5 axes"),
        ("a.fits.fz", np.ones((5, 5)), "float32", "read but not written"),
        ("a.jpg", np.ones((5, 5)), "uint8", "no known extension"),
    ],
)
def test_a_format_that_cannot_hold_the_result_says_so(folder, name, data, dtype, message):
    with pytest.raises(FormatError, match=message):
        formats.write(folder / name, Image(data), {}, dtype)
    assert not list(folder.iterdir())


def test_integers_are_rounded_with_a_warning_when_that_matters(folder):
    with pytest.warns(UserWarning, match="rounding to uint8"):
        formats.write(folder / "a.npy", Image(np.array([[0.4, 0.6], [1.4, 1.6]])), {}, "uint8")
    assert np.load("a.npy").tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize("name", ["a.img", "a", "a.001", "a.map", "a.tif"])
@pytest.mark.parametrize("suffix", [*ONE_OF_EACH, ".csv"])
def test_a_format_is_known_by_its_content(folder, counts, suffix, name):
    formats.write(folder / f"b{suffix}", Image(counts), {}, "uint16")
    path = (folder / f"b{suffix}").rename(name)
    if suffix == ".csv" and formats.suffix_of(path):  # Text has no mark that could overrule a name.
        with pytest.raises(FormatError, match="not what its extension says"):
            formats.read(path)
    else:
        np.testing.assert_array_equal(formats.read(path).data, counts)


def test_every_format_but_a_folder_has_a_mark():
    marked = {formats.format_of(Path(f"a{suffix}")).name for suffix in formats.formats._MAGIC}
    assert marked | {"ome_zarr"} == {kind.name for kind in formats.FORMATS}


def test_unusual_names_serve_as_inputs_and_maps(spda, calls, counts):
    Path("obs").mkdir()
    for name in ("obs/broad.img", "obs/broad.expmap", "obs/broad.gain"):
        fits.writeto(name, counts + 1)
    assert spda("denoise", "obs", "--exposure", "obs/broad.expmap", "--gain", "obs/broad.gain").err == []
    np.testing.assert_array_equal([calls[0].exposure, calls[0].gain], [counts + 1] * 2)
    assert Path("obs/broad_denoised.fits").exists()
