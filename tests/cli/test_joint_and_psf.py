"""`--joint-axis` and `--psf`."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy.ndimage import convolve

import spda_torch
from spda_torch import _files as formats
from spda_torch._cli import in_order, job, preview
from spda_torch._files import Image

KERNEL = np.outer([1.0, 3, 1], [1, 3, 2])


@pytest.fixture
def cube():
    return np.random.default_rng(0).poisson(1 + 5 * np.tri(11, 13), (5, 2, 11, 13)).astype(np.uint16)


@pytest.mark.parametrize(
    ("axis", "joint", "channel"),
    [("time", 0, 1), ("T", 0, 1), ("channel", 1, None), ("1", 1, None), ("-4", 0, 1)],
)
def test_the_axis_is_found_by_name_or_number_and_recorded(spda, calls, cube, axis, joint, channel):
    tifffile.imwrite("a.tif", cube, metadata={"axes": "TCYX"}, photometric="minisblack")
    run = spda("denoise", "a.tif", "-o", "b.npz", "--joint-axis", axis)
    assert (run.status, run.err, calls[0].joint_axis, calls[0].channel_axis) == (0, [], joint, channel)
    assert json.loads(str(np.load("b.npz")["spda"]))["joint_axis"] == axis


@pytest.mark.parametrize("planes", [3, 20])
@pytest.mark.parametrize("name", ["a.npy", "a.tif"])
def test_a_last_axis_that_the_file_does_not_name_may_be_the_joint_one(spda, calls, name, planes):
    counts = np.random.default_rng(0).poisson(3, (11, 13, planes)).astype(np.uint16)
    np.save("a.npy", counts)
    tifffile.imwrite("a.tif", counts, photometric="minisblack")
    assert spda("denoise", name, "-o", "b.npy", "--joint-axis", "-1").status == 0
    assert (calls[0].counts.shape, calls[0].joint_axis, calls[0].channel_axis) == ((planes, 11, 13), 0, None)
    np.testing.assert_array_equal(np.load("b.npy"), counts + np.arange(11)[:, None, None])


@pytest.mark.parametrize(
    ("axis", "message"),
    [("energy", "0 or 'time' (5 long)"), ("x", "side of the image"), ("3", "side of the")],
)
def test_an_axis_that_cannot_be_joint_is_refused(spda, calls, cube, axis, message):
    tifffile.imwrite("a.tif", cube, metadata={"axes": "TCYX"}, photometric="minisblack")
    run = spda("denoise", "a.tif", "--joint-axis", axis)
    assert (run.status, calls) == (1, [])
    assert message in run.err[0]


@pytest.mark.usefixtures("calls")
def test_the_flag_is_suggested_once_and_only_where_there_is_an_axis_for_it(spda, cube):
    for name in ("a.tif", "b.tif"):
        tifffile.imwrite(name, cube, metadata={"axes": "TCYX"}, photometric="minisblack")
    (note,) = spda("denoise", "a.tif", "b.tif").err
    assert note.startswith("spda: note: a.tif")
    assert "--joint-axis time or --joint-axis channel may help" in note
    assert spda("denoise", "a.tif", "--overwrite", "--quiet").err == []
    np.save("stack.npy", cube[:, 0])
    np.save("plane.npy", cube[:1, 0])
    assert "--joint-axis 0 may help" in spda("denoise", "stack.npy").err[0]
    assert spda("denoise", "plane.npy").err == []


def test_a_psf_is_selected_recorded_and_never_overwritten(spda, calls, counts):
    np.savez("both.npz", counts=counts, psf=KERNEL)
    np.save("a.npy", counts)
    np.savez("other.npz", counts=counts, kernel=KERNEL)
    assert "--psf-select" in spda("denoise", "a.npy", "--psf", "other.npz").err[0]
    assert spda("denoise", "a.npy", "--psf", "both.npz").status == 0
    flags = ("--psf", "both.npz", "--psf-select", "psf")
    assert "never overwritten" in spda("denoise", "a.npy", "-o", "both.npz", "--overwrite", *flags).err[0]
    assert spda("denoise", "a.npy", "-o", "b.npz", *flags).status == 0
    np.testing.assert_array_equal([call.psf for call in calls], [KERNEL] * 2)
    record = json.loads(str(np.load("b.npz")["spda"]))
    assert (record["psf"], record["psf_select"]) == ("both.npz", "psf")


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (0 * KERNEL, "empty"),
        (-KERNEL, "negative"),
        (np.nan * KERNEL, "not finite"),
    ],
)
def test_a_bad_psf_is_reported_once_before_any_work(spda, calls, counts, psf, message):
    for name, values in {"a": counts, "b": counts, "psf": psf}.items():
        np.save(name, values)
    (error,) = spda("denoise", "a.npy", "b.npy", "--psf", "psf.npy").err
    assert "--psf psf.npy" in error
    assert message in error
    assert not calls


@pytest.mark.parametrize(
    ("cards", "same"),
    [
        ({}, True),
        ({"CDELT1": 0.5 / 3600, "CDELT2": 0.5 / 3600}, True),
        ({"CDELT1": 0.25 / 3600, "CDELT2": 0.25 / 3600}, False),
        ({"PIXSCALE": 0.25}, False),
    ],
)
def test_a_fits_psf_must_have_the_images_pixel_size(spda, calls, counts, cards, same):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.5 / 3600, "CDELT2": 0.5 / 3600}
    fits.writeto("a.fits", counts, fits.Header(sky))
    fits.writeto("psf.fits", KERNEL, fits.Header(cards))
    run = spda("denoise", "a.fits", "--psf", "psf.fits")
    if same:
        assert (run.status, len(calls)) == (0, 1)
    else:
        assert (run.status, calls) == (1, [])
        assert "0.25 x 0.25 arcseconds against the image's 0.5 x 0.5" in run.err[0]


@pytest.mark.usefixtures("calls")
def test_another_pixel_size_in_micrometres_is_a_warning(spda, counts):
    for name, values, size in (("a.ome.tif", counts, 0.1), ("psf.ome.tif", KERNEL, 0.05)):
        formats.write(Path(name), Image(values, "YX", {"X": size, "Y": size}), {})
    run = spda("denoise", "a.ome.tif", "--psf", "psf.ome.tif")
    assert run.status == 0
    assert "0.05 x 0.05 um against" in run.err[0]


def test_the_preview_compares_the_counts_with_the_blurred_result():
    scene = np.ones((32, 32))
    scene[16, 16] = 5000
    counts = np.random.default_rng(0).poisson(convolve(scene, KERNEL / KERNEL.sum()))
    maps = {"mask": None, "exposure": None, "gain": 1.0, "offset": 0.0}
    _, after, misfit = preview.panels(Image(counts), counts, scene, maps, {"psf": KERNEL}).values()
    _, after_without_psf, misfit_without_psf = preview.panels(Image(counts), counts, scene, maps, {}).values()
    np.testing.assert_array_equal(after, after_without_psf)
    assert misfit.min() > 0.8  # Nearly white everywhere.
    assert misfit_without_psf.min() < 0.5


def test_each_cube_of_a_store_is_finished_before_the_next():
    chunks = sorted(np.ndindex(2, 2, 1, 1), key=lambda index: in_order._sort_key(index, along=0))
    assert [chunk[:2] for chunk in chunks] == [(0, 0), (1, 0), (0, 1), (1, 1)]


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
def test_the_command_gives_what_the_library_gives(spda, cube, name):
    cube, kernels = cube[:3, :1], np.stack([KERNEL, KERNEL.T, KERNEL])
    formats.write(Path(name), Image(cube, "TCYX"), {})
    np.save("psf.npy", kernels)
    flags = ("--preset", "fast", "--joint-axis", "time", "--psf", "psf.npy", "--preview")
    run = spda("denoise", name, "-o", f"b{name}", *flags)
    assert (run.status, run.err) == (0, [])
    expected = spda_torch.denoise(cube[:, 0], "fast", joint_axis=0, psf=kernels)
    np.testing.assert_allclose(formats.read(Path(f"b{name}")).data.squeeze(), expected, rtol=1e-4)


def test_a_map_for_each_channel_of_a_store_is_not_taken_for_one_for_each_frame(spda, cube, monkeypatch):
    def per_exposure(photons, exposure, *_):
        return photons if exposure is None else photons / exposure, [], None

    monkeypatch.setattr("spda_torch._tiling.solvers.restore_jointly", per_exposure)
    exposure = np.array([1.0, 4])[:, None, None] * np.ones((11, 13))
    formats.write(Path("a.ome.zarr"), Image(cube[:2], "TCYX"), {})
    np.save("exposure.npy", exposure)
    flags = ("--joint-axis", "time", "--exposure", "exposure.npy")
    assert spda("denoise", "a.ome.zarr", "-o", "b.ome.zarr", *flags).status == 0
    np.testing.assert_allclose(formats.read(Path("b.ome.zarr")).data, cube[:2] / exposure, rtol=1e-6)


def test_the_command_holds_no_dictionary_for_each_plane_and_the_library_still_does(spda, cube, monkeypatch):
    results = []
    monkeypatch.setattr(job, "summarise", lambda result: results.append(result) or "")
    np.save("a.npy", cube[0])
    assert spda("denoise", "a.npy", "--preset", "fast").status == 0
    detailed = spda_torch.denoise_detailed(cube[0], "fast")
    assert results[0].scales == detailed.scales
    assert not any(fit.runs for fit in results[0].fits)
    assert any(fit.runs for fit in detailed.fits)


def test_the_preview_blurs_a_volume_along_its_slices():
    scene, kernel = np.ones((5, 16, 16)), np.stack([KERNEL, 2 * KERNEL, 3 * KERNEL])
    scene[1, 8, 8] = 5000
    counts = np.random.default_rng(0).poisson(convolve(scene, kernel / kernel.sum()))
    maps = {"mask": None, "exposure": None, "gain": 1.0, "offset": 0.0}
    options = {"volume_psf": kernel, "joint_axis": 0}
    *_, misfit = preview.panels(Image(counts), counts, scene, maps, options).values()
    assert misfit.min() > 0.7


def test_the_command_deblurs_a_volume_as_the_library_does(spda, cube):
    kernel = np.stack([KERNEL, 4 * KERNEL, KERNEL])
    np.save("a.npy", cube[:, 0])
    np.save("psf.npy", kernel)
    flags = ("--preset", "fast", "--joint-axis", "0", "--volume-psf", "psf.npy")
    assert spda("denoise", "a.npy", "-o", "b.npz", *flags).status == 0
    expected = spda_torch.denoise(cube[:, 0], "fast", joint_axis=0, volume_psf=kernel)
    np.testing.assert_allclose(np.load("b.npz")["denoised"], expected, rtol=1e-5)
    assert json.loads(str(np.load("b.npz")["spda"]))["volume_psf"] == "psf.npy"
