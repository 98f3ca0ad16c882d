"""What HDF5 and NeXus files say about themselves."""

import sys
from pathlib import Path
from unittest.mock import Mock

import h5py
import hdf5plugin
import numpy as np
import pytest

from spda_torch import _files as formats
from spda_torch._files import FormatError, Image
from spda_torch._files.hdf5 import layout as hdf5_layout
from spda_torch._labels.axes import Label

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture
def cube(counts):
    return np.stack([counts + level for level in range(6)])


def read(name="a.nxs", select=None):
    return formats.read(Path(name), select)


def nxdata(file, path, data, **attributes):
    group = file.create_group(path)
    group.attrs.update(NX_class="NXdata", **attributes)
    group["data"] = data
    return group


@pytest.mark.parametrize(
    ("axes", "place"),
    [
        (["y", "x", "energy"], 2),
        (np.array([b"stage_y", b"stage_x", b"."]), 2),
        ([".", ".", "photon_energy"], 2),
        (["samy", "mca", "samx"], 1),
        (["time", ".", "."], 0),
        ("y:x:energy", 2),
        ("yex", 1),
    ],
)
def test_the_axes_attribute_says_which_are_the_image(rewrite, cube, axes, place):
    with h5py.File("a.nxs", "w") as file:
        group = nxdata(file, "entry/data", np.moveaxis(cube, 0, place), signal="data", axes=axes)
        group["mca"] = np.arange(6.0)
        group["mca"].attrs["units"] = "keV"
    for path in ("a.nxs", rewrite("a.nxs", "b.nxs")):
        np.testing.assert_array_equal(read(path).planes(), cube)


@pytest.mark.parametrize("axes", [[".", ".", "."], ["energy", ".", "."], ["energy"]])
def test_an_axis_is_placed_by_its_index_where_the_list_does_not_fit(cube, axes):
    with h5py.File("a.nxs", "w") as file:
        group = nxdata(file, "entry", np.moveaxis(cube, 0, -1), signal="data", axes=axes, energy_indices=2)
        group["energy"] = np.arange(6)
    np.testing.assert_array_equal(read().planes(), cube)


def test_older_marks_and_interpretations_are_understood(cube):
    spectra = np.moveaxis(cube, 0, -1)
    with h5py.File("a.nxs", "w") as file:
        nxdata(file, "old", spectra)["data"].attrs.update(signal=1, axes="y:x:energy")
        nxdata(file, "spectra", spectra)["data"].attrs["interpretation"] = "spectrum"
        scan = nxdata(file, "scan", cube.reshape(2, 3, 11, 13), axes=["y", "x", ".", "."])
        scan["data"].attrs["interpretation"] = "image"
    np.testing.assert_array_equal(read().planes(), cube)
    np.testing.assert_array_equal(read(select="spectra/data").planes(), cube)
    assert read(select="scan/data").planes().shape == (2, 3, 11, 13)


@pytest.mark.parametrize("numbers", [(3, 2, 1), (1, 2, 3)], ids=["as the standard says", "from the slowest"])
def test_numbered_axes_are_placed_by_their_lengths(cube, numbers):
    with h5py.File("a.nxs", "w") as file:
        group = nxdata(file, "entry", np.moveaxis(cube, 0, -1), signal="data")
        for name, length, number in zip(("y", "x", "energy"), (11, 13, 6), numbers, strict=True):
            group[name] = np.arange(length)
            group[name].attrs["axis"] = number
    assert read().names == ("y", "x", "energy")


def test_axes_give_names_and_a_pixel_size_that_cross_formats(rewrite, cube):
    with h5py.File("a.nxs", "w") as file:
        group = nxdata(file, "entry/data", np.moveaxis(cube, 0, -1), signal="data", axes=["y", "x", "dcm"])
        for name, values, unit in (
            ("y", np.arange(11) * 2, "nm"),
            ("x", -np.arange(14), "mm"),
            ("dcm", [1, 2, 4, 8, 9, 10], "eV"),
        ):
            group[name] = values
            group[name].attrs["units"] = unit
    image = read()
    assert (image.axes, image.names, image.spacing) == ("YXE", ("y", "x", "dcm"), {"Y": 0.002, "X": 1000})
    assert [image.find_axis(name, "") for name in ("DCM", "energy", "E", "-1", 2)] == [2] * 5
    with pytest.warns(UserWarning) as said:
        assert read(rewrite("a.nxs", "b.tif")).spacing == pytest.approx(image.spacing)
    assert [str(each.message).partition(" not kept")[0] for each in said] == [
        "the coordinates along dcm are",
        "the falling direction of x is",
    ]


def test_a_new_file_holds_any_axis(cube):
    labels = (Label(), Label("rows"), Label("Energy loss", "eV", np.arange(6.0) ** 2))
    formats.write(Path("a.h5"), Image(np.moveaxis(cube, 0, -1), "YXE", {"X": 2.0, "Y": 3.0}, labels), {})
    image = read("a.h5")
    assert (image.axes, image.names, image.spacing) == ("YXE", ("y", "rows", "Energy loss"), {"X": 2, "Y": 3})
    assert (image.labels[2].unit, image.labels[2].values.tolist()) == ("eV", [0, 1, 4, 9, 16, 25])


def test_a_spectral_axis_is_smoothed_only_with_a_warning(counts):
    with h5py.File("a.nxs", "w") as file:
        nxdata(file, "line", counts, signal="data", axes=["x", "energy"])
    with pytest.warns(UserWarning, match=r"axis 1 \(energy\) is smoothed"):
        read()


def test_the_default_signal_is_chosen_and_a_matrix_never_is(counts):
    with h5py.File("a.nxs", "w") as file:
        file["entry/sample/orientation"] = np.eye(3)
        nxdata(file, "entry/monitor", np.arange(9), signal="data")
    with pytest.raises(FormatError, match="marks none of its arrays as an image"):
        read()
    with h5py.File("a.nxs", "a") as file:
        file["entry/flat"] = counts * 3
        nxdata(file, "entry/first", counts, signal="data")
    np.testing.assert_array_equal(read().data, counts)
    with h5py.File("a.nxs", "a") as file:
        nxdata(file, "entry/second", counts * 2, signal="data")
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "second"
    np.testing.assert_array_equal(read().data, counts * 2)
    np.testing.assert_array_equal(read(select="entry/flat").data, counts * 3)


@pytest.mark.parametrize("marks", [{"signal": "data"}, {}])
def test_a_link_is_followed_within_the_folder_and_named_otherwise(folder, rewrite, cube, marks):
    for name in ("frames.h5", "../private.h5"):
        with h5py.File(name, "w") as file:
            file["deep/frames"] = cube
    Path("scan").mkdir()
    for target, problem in (("frames.h5", None), ("gone.h5", "missing"), ("../private.h5", "outside")):
        with h5py.File("a.nxs", "w") as file:
            file["matrix"], file["loop"] = np.eye(3), h5py.SoftLink("/")
            nxdata(file, "entry", h5py.ExternalLink(target, "/deep/frames"), **marks)
            file["alias"] = h5py.SoftLink("/entry")
        if problem:
            with pytest.raises(FormatError, match=f"entry/data is a link to {target}, which is {problem}"):
                read()
        else:
            with h5py.File(rewrite("a.nxs", "scan/b.nxs")) as file:
                np.testing.assert_array_equal(file["entry/data"], cube)


def test_a_virtual_dataset_needs_its_sources_and_its_gaps_are_missing(folder, counts, monkeypatch):
    layout = h5py.VirtualLayout((2, 11, 15), counts.dtype)
    for index in range(2):
        layout[index, :, :13] = h5py.VirtualSource(f"part{index}.h5", "data", counts.shape)
    with h5py.File("a.h5", "w") as file, h5py.File("part0.h5", "w") as part:
        file.create_virtual_dataset("data", layout)
        part["data"] = counts
    monkeypatch.chdir("..")
    with pytest.raises(FormatError, match=r"from part1\.h5, which is missing"):
        read(folder / "a.h5")
    h5py.File(folder / "part1.h5", "w").close()
    with pytest.raises(FormatError, match=r"from data in part1\.h5, which is missing"):
        read(folder / "a.h5")
    with h5py.File(folder / "part1.h5", "w") as part:
        part["data"] = counts * 2
    planes = read(folder / "a.h5").planes()
    np.testing.assert_array_equal(planes[..., :13], [counts, counts * 2])
    assert np.isnan(planes[..., 13:]).all()


def test_a_plugins_compression_is_read(counts):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("known", data=counts, **hdf5plugin.Bitshuffle())
    np.testing.assert_array_equal(read("a.h5").data, counts)


def test_an_unknown_filter_is_not_called_damage(monkeypatch):
    with h5py.File("a.h5", "w") as file:
        odd = file.create_dataset(
            "odd", (11, 13), "u2", chunks=(11, 13), compression=499, allow_unknown_filter=True
        )
        odd.id.write_direct_chunk((0, 0), b"?")
    with pytest.raises(FormatError, match=r"cannot be read here \(HDF5 filter 499"):
        read("a.h5", "odd")
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(ImportError, match=r"hdf5plugin.*spda-torch\[hdf5\]"):
        read("a.h5", "odd")


def test_a_detector_gives_its_mask_and_pixel_size_and_its_blocks_are_not_dropped(rewrite, cube):
    with h5py.File("a.nxs", "w") as file:
        blocks = file.create_group("entry/data")
        blocks.attrs.update(NX_class="NXdata", signal="data_000001")
        blocks["data_000001"], blocks["data_000002"] = cube, cube + 1
        detector = file.create_group("entry/instrument/detector")
        detector.attrs["NX_class"] = "NXdetector"
        detector["pixel_mask"] = np.zeros((11, 13), np.uint32)
        detector["pixel_mask"][0, :2] = 2, 2**31  # Dead, and merely interpolated.
        for name in ("x_pixel_size", "y_pixel_size"):
            detector[name] = 75e-6
            detector[name].attrs["units"] = "m"
    with pytest.raises(FormatError, match="holds 2 images"):
        read()
    assert np.argwhere(np.isnan(read(select="entry/data/data_000002").planes()[3])).tolist() == [[0, 0]]
    written = read(rewrite("a.nxs", "b.nxs", select="entry/data/data_000002"))
    assert written.spacing == pytest.approx({"X": 75, "Y": 75})


def test_fill_values_are_missing_and_a_scale_factor_is_kept_or_named(rewrite, counts):
    with h5py.File("a.h5", "w") as file:
        file["a"] = counts
        file["a"].attrs.update(_FillValue=np.uint16(3), scale_factor=0.5)
    np.testing.assert_array_equal(np.isnan(read("a.h5").planes()), counts == 3)
    with h5py.File(rewrite("a.h5", "b.h5")) as file:
        assert set(file["a"].attrs) == {"scale_factor", "spda"}
    with pytest.warns(UserWarning, match="scale_factor, which was not applied"):
        rewrite("a.h5", "b.npy")


def test_an_image_class_dataset_keeps_its_scales_and_their_pixel_size(rewrite, counts):
    with h5py.File("a.h5", "w") as file:
        image = file.create_dataset("image", data=counts)
        for dim, name in zip(image.dims, "YX", strict=True):
            file[name] = 1e-7
            file[name].make_scale(name)
            file[name].attrs["UNIT"] = "m"
            dim.attach_scale(file[name])
        image.attrs["CLASS"] = np.bytes_("IMAGE")
    with h5py.File(rewrite("a.h5", "b.h5")) as file:
        assert (file["image"].attrs["CLASS"], file["image"].dims[1]["X"][()]) == (b"IMAGE", 1e-7)
    assert read("a.h5").spacing == pytest.approx({"X": 0.1, "Y": 0.1})


def test_metadata_that_cannot_be_copied_does_not_lose_the_result(rewrite, counts, monkeypatch):
    with h5py.File("a.h5", "w", libver="latest") as file:
        file["a"] = counts
        file["a"].attrs["huge"] = np.arange(20000.0)
    with pytest.warns(UserWarning, match="attribute huge cannot be copied"):
        np.testing.assert_array_equal(read(rewrite("a.h5", "b.h5")).data, counts)
    monkeypatch.setattr(hdf5_layout, "write", Mock(side_effect=KeyError("unforeseen")))
    with pytest.warns(UserWarning, match="own metadata cannot be copied"):
        np.testing.assert_array_equal(read(rewrite("a.h5", "c.h5")).data, counts)


@pytest.mark.parametrize("name", ["a.hspy", "a.emd", "a.cxi"])
def test_plain_hdf5_is_read_under_other_extensions(counts, name):
    with h5py.File(name, "w") as file:
        file["Experiments/map/data"] = counts
    np.testing.assert_array_equal(read(name).data, counts)


def test_hdf4_is_not_called_damaged():
    Path("a.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(99))
    with pytest.raises(FormatError, match=r"^is HDF4"):
        read("a.hdf")


def test_ilastik_axes_are_read_under_a_name_that_is_not_utf8(rewrite, cube):
    with h5py.File("a.h5", "w") as file:
        image = file.create_dataset(b"\xb5map", data=np.moveaxis(cube, 0, -1))
        image.attrs["axistags"] = '{"axes": [{"key": "y"}, {"key": "x"}, {"key": "c"}]}'
    np.testing.assert_array_equal(read(rewrite("a.h5", "b.h5")).planes(), cube)
