"""NPY, NPZ, MRC, HDF5 and MAT."""

import json

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from spda_torch import _files as formats
from spda_torch._files import FormatError
from spda_torch._files.standard.mat import Workspace


def save_hdf5(name, arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)


def load_hdf5(name):
    with h5py.File(name) as file:
        return {key: node[()] for key, node in file.items()} | dict(file["b"].attrs)


@pytest.mark.parametrize(
    ("name", "save", "load"),
    [
        ("a.npz", lambda name, arrays: np.savez_compressed(name, **arrays), lambda name: dict(np.load(name))),
        ("a.mat", scipy.io.savemat, lambda name: scipy.io.loadmat(name, squeeze_me=True)),
        ("a.h5", save_hdf5, load_hdf5),
    ],
)
def test_one_image_of_several_is_picked_and_keeps_its_name_and_axes(
    folder, rewrite, counts, name, save, load
):
    save(name, {"a": counts, "b": counts * 2, "x": np.arange(13.0), "pixel": 0.5})
    with pytest.raises(FormatError, match=r"2 images.*--select, from a \(11x13\); b \(11x13\)$"):
        formats.read(folder / name)
    written = load(rewrite(name, f"out_{name}", select="b"))
    np.testing.assert_array_equal(written["b"], counts * 2)
    np.testing.assert_array_equal(written["x"], np.arange(13))
    assert written["pixel"] == 0.5
    assert json.loads(str(written["spda"])) == {"seed": 7}
    assert "a" not in written


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.full((2, 2), None), "no numeric array"),
        (np.ones(9), "two or more axes"),
        (np.ones((0, 5, 5)), "two or more axes"),
        (np.ones((2, 2), complex), "complex128 values"),
    ],
)
def test_arrays_that_are_not_images_are_refused(folder, array, message):
    np.save("a.npy", array)
    with pytest.raises(FormatError, match=message):
        formats.read(folder / "a.npy")


def test_the_size_limit_is_checked_from_the_header(folder, counts):
    with (folder / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", (10**6,) * 2, "f8", chunks=(64, 64))
    with mrcfile.new("a.mrc", counts) as file:
        file.header.nx = file.header.ny = 10**6
    scipy.io.savemat("a.mat", {"a": scipy.sparse.csc_matrix((10**6, 10**4))})
    for path in folder.iterdir():
        with pytest.raises(FormatError, match="past the limit"):
            formats.read(path)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("volume", [False, True])
def test_mrc_geometry_survives_and_statistics_are_fresh(folder, counts, order, volume):
    with mrcfile.new("a.mrc.gz", np.stack([counts] * 2).astype(f"{order}i2"), compression="gzip") as file:
        if not volume:
            file.set_image_stack()
        file.voxel_size, file.header.origin, file.header.exttyp = (1.5, 2, 3), (4, 5, 6), b"SERI"
        file.set_extended_header(np.frombuffer(b"tilt", "V1"))
        file.add_label("from the microscope")
    image = formats.read(folder / "a.mrc.gz")
    formats.write(folder / "b.mrc", image.with_planes(image.planes() / 2), {"seed": 7, "settings": {}})
    assert mrcfile.validate("b.mrc")
    with mrcfile.open("b.mrc") as file:
        np.testing.assert_array_equal(file.data[1], counts / 2)
        assert (file.voxel_size.item(), file.header.origin.item()) == ((1.5, 2, 3), (4, 5, 6))
        assert (file.is_volume(), file.extended_header.tobytes()) == (volume, b"tilt")
        assert file.get_labels()[1:] == ["from the microscope", 'spda {"seed": 7}']


def test_hdf5_attributes_labels_and_scales_survive(folder, rewrite, counts):
    with h5py.File("a.h5", "w") as file:
        image = file.create_dataset("entry/data/counts", data=np.dstack([counts] * 2), compression="gzip")
        image.attrs.update(units="photons", link=file["entry"].ref)
        file["entry"].attrs["NX_class"] = "NXentry"
        file["entry/data/title"] = "é"
        file["energy"] = [1.5, 2.5]
        file["energy"].make_scale("keV")
        image.dims[2].attach_scale(file["energy"])
        for dim, label in zip(image.dims, ("y", "x", "energy"), strict=True):
            dim.label = label
    assert formats.read(folder / "a.h5", "/entry/data/counts").planes().shape == (2, 11, 13)
    with h5py.File(rewrite("a.h5", "b.h5")) as file:
        image = file["entry/data/counts"]
        assert (image.attrs["units"], file["entry"].attrs["NX_class"]) == ("photons", "NXentry")
        assert [dim.label for dim in image.dims] == ["y", "x", "energy"]
        assert image.dims[2]["keV"][()].tolist() == [1.5, 2.5]
        assert file["entry/data/title"].asstr()[()] == "é"
        assert "link" not in image.attrs


def mark_as_version_7_3(path):
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def test_matlab_stacks_have_the_image_first_in_every_version(folder, counts):
    stack = np.dstack([counts + frame for frame in range(5)])
    scipy.io.savemat("old.mat", {"stack": stack}, do_compression=True)
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["stack"], file["#refs#/a"] = stack.T, counts
    mark_as_version_7_3(folder / "new.mat")
    for name in ("old.mat", "new.mat"):
        np.testing.assert_array_equal(formats.read(folder / name).planes()[2], counts + 2)


def test_a_sparse_matlab_matrix_is_an_image(folder, counts):
    scipy.io.savemat("a.mat", {"a": scipy.sparse.csc_matrix(counts.astype(float))})
    np.testing.assert_array_equal(formats.read(folder / "a.mat").data, counts)


def test_a_name_that_matlab_forbids_does_not_lose_the_result(folder, counts):
    formats.write(folder / "a.mat", formats.Image(counts, native={"mat": Workspace("_hidden")}), {})
    np.testing.assert_array_equal(scipy.io.loadmat("a.mat")["denoised"], counts)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("flags", "shift"), [(0, 0), (1, 128), (4, 0), (5, 128)])
def test_imod_bytes_run_from_0_to_255_in_both_conventions(folder, rewrite, order, flags, shift):
    values = np.array([[0, 3], [128, 255]])
    with mrcfile.new("a.mrc", np.zeros((2, 2), f"{order}i2")) as file:
        file.header.mode = 0
    raw = bytearray((folder / "a.mrc").read_bytes()[:1024])
    raw[128:132], raw[152:160] = b"tilt", np.array([1146047817, flags], f"{order}i4").tobytes()
    (folder / "a.mrc").write_bytes(raw + (values - shift).astype(np.uint8).tobytes())
    np.testing.assert_array_equal(formats.read(folder / "a.mrc").data, values)
    written = rewrite("a.mrc", "b.mrc").read_bytes()
    assert (written[128:132], written[152:160]) == (b"tilt", bytes(8))


def test_standard_mrc_bytes_are_signed(folder):
    mrcfile.write("a.mrc", np.array([[-3, 0], [1, 2]], np.int8))
    assert formats.read(folder / "a.mrc").data.min() == -3


def test_an_mrc_extended_header_longer_than_the_file_is_not_loaded(folder, counts, monkeypatch):
    with mrcfile.new("a.mrc", counts) as file:
        file.header.nsymbt = 2**31 - 1
    monkeypatch.delattr(mrcfile, "open")
    with pytest.raises(FormatError, match="too short for its extended header"):
        formats.read(folder / "a.mrc")


def test_an_mrc_mode_that_is_not_read_is_not_called_damage(folder, counts):
    with mrcfile.new("a.mrc", counts) as file:
        file.header.mode = 101
    with pytest.raises(FormatError, match=r"^uses a feature.*4-bit"):
        formats.read(folder / "a.mrc")


def test_matlab_companions_keep_their_class(folder, rewrite, counts):
    kept = {"ok": np.array([True, False]), "n": np.int8(3), "z": 1 + 2j, "note": "é", "turn": np.eye(3)}
    scipy.io.savemat("a.mat", {"whole": np.uint8(7), "a": counts, "setup": {"kV": 200}, **kept})
    raw = bytearray((folder / "a.mat").read_bytes())
    raw[144] = 6  # The first variable's class: MATLAB stores a small whole double in one byte.
    (folder / "a.mat").write_bytes(raw)
    with pytest.warns(UserWarning, match="not copied: setup"):
        classes = {name: kind for name, _, kind in scipy.io.whosmat(rewrite("a.mat", "b.mat"))}
    expected = {
        "whole": "double",
        "ok": "logical",
        "n": "int8",
        "z": "double",
        "note": "char",
        "turn": "double",
    }
    assert expected.items() <= classes.items()
    assert scipy.io.loadmat("b.mat")["z"] == 1 + 2j


def test_version_7_3_companions_keep_their_class(folder, rewrite, counts):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        variables = {"a": (counts, "uint16"), "ok": ([[1]], "logical"), "note": ([[104], [105]], "char")}
        for name, (values, kind) in variables.items():
            file.create_dataset(name, data=values, dtype="u2").attrs["MATLAB_class"] = np.bytes_(kind)
    mark_as_version_7_3(folder / "a.mat")
    assert ("ok", (1, 1), "logical") in scipy.io.whosmat(rewrite("a.mat", "b.mat"))
    assert scipy.io.loadmat("b.mat")["note"] == "hi"
