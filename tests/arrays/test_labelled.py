"""xarray, astropy and HyperSpy: labels find the axes, and come back with the estimate."""

import inspect
import subprocess
import sys
from itertools import permutations

import dask
import dask.array as da
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, NDData, NDDataRef, StdDevUncertainty
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from spda_torch import DataWarning, denoise, denoise_labelled

KERNELS = np.arange(125.0).reshape(5, 5, 5)  # [energy, y, x], whose shape cannot tell the axes apart


@pytest.fixture
def xr():
    return pytest.importorskip("xarray")


@pytest.fixture
def hs():
    return pytest.importorskip("hyperspy.api")


@pytest.fixture
def cube(scene, random):
    """[y, x, energy], with too many energies to be taken for colours."""
    return random.poisson(scene[..., None] * np.linspace(0.5, 2, 5)).astype(np.uint16)


@pytest.fixture
def hole(scene):
    hole = np.zeros(scene.shape, bool)
    hole[12:15, 5:20] = True
    return hole


@pytest.fixture
def labelled_cube(xr, cube):
    coordinates = {"y": ("y", 0.1 * np.arange(37), {"units": "um"}), "energy": np.arange(5.0), "run": 7}
    attrs = {"units": "counts", "notes": ["raw"]}
    return xr.DataArray(cube, coordinates, ("y", "x", "energy"), "iron", attrs)


def sky(*kinds):
    wcs = WCS(naxis=len(kinds))
    wcs.wcs.ctype, wcs.wcs.cdelt = kinds, [0.01] * len(kinds)
    return wcs


def never(*graph, **options):
    raise AssertionError("a lazy array was computed")


def test_it_takes_every_argument_of_denoise_with_the_same_default():
    bare, labelled = (inspect.signature(function).parameters for function in (denoise, denoise_labelled))
    for name in list(bare)[1:]:
        assert (labelled[name].default, labelled[name].kind) == (bare[name].default, bare[name].kind)


def test_no_library_is_imported_for_it_and_bare_arrays_are_sent_to_denoise():
    program = """
import sys, numpy, spda_torch
try:
    spda_torch.denoise_labelled(numpy.ones((8, 8)))
except TypeError as error:
    print(error, {"xarray", "astropy", "hyperspy", "dask", "pint"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("to denoise set()\n")


@pytest.mark.parametrize("axis", [None, "energy", "Energy", -1])
def test_a_data_array_keeps_its_labels_and_its_image_is_y_and_x(xr, labelled_cube, cube, cheap, axis):
    before = labelled_cube.copy()
    result = denoise_labelled(labelled_cube, cheap, channel_axis=axis)
    xr.testing.assert_identical(result, before.copy(data=denoise(cube, cheap, channel_axis=-1)))
    result.attrs["notes"].append("denoised")
    xr.testing.assert_identical(labelled_cube, before)


def test_denoise_still_returns_a_bare_array(labelled_cube, cheap):
    assert type(denoise(labelled_cube[..., 0], cheap)) is np.ndarray


def test_without_y_and_x_the_last_two_axes_are_the_image(xr, cube, cheap):
    assert_array_equal(denoise_labelled(xr.DataArray(cube.T), cheap), denoise(cube.T, cheap))
    with pytest.raises(ValueError, match="channels last"):
        denoise_labelled(xr.DataArray(cube[..., :3]), cheap)


def test_maps_are_matched_by_name_and_bare_ones_by_shape(xr, labelled_cube, cube, hole, cheap):
    seconds = xr.DataArray(np.arange(1.0, 6), dims="energy", attrs={"units": "s"})
    expected = denoise(cube, cheap, channel_axis=-1, mask=hole, exposure=seconds.values[None, None])
    for mask in (xr.DataArray(hole.T, dims=("x", "y")), hole, hole[..., None]):
        result = denoise_labelled(labelled_cube, cheap, mask=mask, exposure=seconds, gain=xr.DataArray(1.0))
        assert_array_equal(result, expected)
    assert result.attrs["units"] == "counts / (s)"


def test_a_lazy_data_array_stays_lazy(labelled_cube, cheap):
    lazy = labelled_cube.chunk(y=20)
    with dask.config.set(scheduler=never):
        result = denoise_labelled(lazy, cheap, mask=lazy.isel(energy=0) > 9)
    assert result.chunks == lazy.chunks
    assert_allclose(result, denoise_labelled(labelled_cube, cheap, mask=labelled_cube[..., 0] > 9), rtol=1e-5)


def test_a_saved_estimate_is_not_rounded_as_its_counts_were(xr, labelled_cube, cheap, tmp_path):
    labelled_cube[..., 0].astype(np.int16).drop_attrs().to_netcdf(tmp_path / "counts.nc", engine="scipy")
    with xr.open_dataarray(tmp_path / "counts.nc") as stored:
        result = denoise_labelled(stored, cheap)
    result.to_netcdf(tmp_path / "estimate.nc", engine="scipy")
    assert_array_equal(xr.load_dataarray(tmp_path / "estimate.nc"), result)


def test_pint_units_are_kept(xr, counts, cheap):
    units = pytest.importorskip("pint").UnitRegistry()
    seconds = xr.DataArray(np.full(31, 2.0) * units.s, dims="x")
    result = denoise_labelled(xr.DataArray(counts * units.count, dims=("y", "x")), cheap, exposure=seconds)
    assert result.data.units == units.count / units.s
    assert_allclose(result.data.magnitude, denoise(counts, cheap) / 2, rtol=1e-5)


def test_wrong_names_and_coordinates_are_named(xr, labelled_cube):
    flags = labelled_cube > 9
    for options, message in [
        ({"channel_axis": "time"}, r"none of the axes \['y', 'x', 'energy'\]"),
        ({"channel_axis": 3}, "only 3 axes"),
        ({"channel_axis": 2, "joint_axis": "energy"}, "only one of them"),
        ({"mask": flags.rename(x="column")}, "dimension 'column'"),
        ({"mask": flags[::-1]}, "different coordinates along 'y'"),
        ({"exposure": np.ones(31)}, "exposure is 1-D"),
        ({"mask": flags[:, :1]}, "different coordinates along 'x'"),
    ]:
        with pytest.raises(ValueError, match=message):
            denoise_labelled(labelled_cube, **options)
    with pytest.raises(ValueError, match="two axes, or all 4"):
        denoise_labelled(labelled_cube.expand_dims(time=5), mask=np.zeros((5, 37, 31), bool))
    with pytest.raises(TypeError, match="one of its variables"):
        denoise_labelled(labelled_cube.to_dataset())


@pytest.mark.parametrize("kind", [NDData, CCDData])
def test_nddata_keeps_its_labels_and_its_mask_marks_missing_pixels(kind, counts, hole, cheap):
    column = np.arange(31) == 25
    data = kind(
        np.where(hole | column, 900, counts),
        mask=hole,
        wcs=sky("RA---TAN", "DEC--TAN"),
        meta={"OBJECT": "Crab"},
        unit="count",
        uncertainty=StdDevUncertainty(np.sqrt(counts)),
        psf=np.ones((3, 3)),
    )
    result = denoise_labelled(data, cheap, mask=column)
    assert_array_equal(result.data, denoise(counts, cheap, mask=hole | column))
    assert (type(result), result.unit, result.meta, result.uncertainty) == (kind, u.count, data.meta, None)
    assert result.wcs.wcs.compare(data.wcs.wcs)
    assert_array_equal(result.mask, hole)
    assert_array_equal(result.psf, data.psf)
    assert result.meta is not data.meta and not np.shares_memory(result.mask, data.mask)


def test_a_ccd_frame_goes_from_file_to_file_in_the_right_units(counts, cheap, tmp_path):
    header = sky("RA---TAN", "DEC--TAN").to_header()
    header.update(BUNIT="adu", DATAMAX=200)
    fits.writeto(tmp_path / "frame.fits", (4 * counts + 100).astype(np.uint16), header, checksum=True)
    frame = CCDData.read(tmp_path / "frame.fits")
    seconds = CCDData(np.full(counts.shape, 2.0), unit="s")
    result = denoise_labelled(frame, cheap, gain=4 * u.adu / u.electron, offset=100 * u.adu, exposure=seconds)
    result.write(tmp_path / "estimate.fits")
    stored = CCDData.read(tmp_path / "estimate.fits", checksum=True)
    assert_allclose(stored.data, 4 * denoise(counts, cheap) / 2 + 100, rtol=1e-5)
    assert (stored.unit, "DATAMAX" in stored.meta, frame.meta["BUNIT"]) == (u.adu / u.s, False, "adu")
    assert stored.wcs.has_celestial
    with pytest.raises(ValueError, match="1 / gain"):
        denoise_labelled(frame, gain=0.25 * u.electron / u.adu)
    with pytest.raises(ValueError, match="offset is in electron"):
        denoise_labelled(frame, offset=25 * u.electron)


@pytest.mark.parametrize("axis", [None, "freq"])
def test_the_sky_axes_of_a_cube_are_its_image(cube, cheap, axis):
    data = NDData(cube, wcs=sky("FREQ", "RA---TAN", "DEC--TAN"))
    result = denoise_labelled(data, cheap, channel_axis=axis)
    assert_array_equal(result.data, denoise(cube, cheap, channel_axis=2))


def test_lazy_nddata_stays_lazy(counts, hole, cheap):
    with dask.config.set(scheduler=never):
        result = denoise_labelled(NDData(da.from_array(counts, 20), mask=hole), cheap)
    assert_allclose(result.data.compute(), denoise(counts, cheap, mask=hole), rtol=1e-5)


@pytest.fixture
def spectra(hs, cube):
    axes = [
        {"name": name, "size": size, "scale": 0.5, "offset": 3, "units": units}
        for name, size, units in zip(("y", "x", "Energy"), cube.shape, ("nm", "nm", "keV"), strict=True)
    ]
    signal = hs.signals.Signal1D(cube, axes=axes, metadata={"General": {"title": "steel"}})
    signal.original_metadata.set_item("Detector.name", "SDD")
    return signal


@pytest.mark.parametrize("lazy", [False, True])
def test_the_navigation_axes_of_spectra_are_the_image(spectra, cube, hole, hs, cheap, lazy):
    spectra.estimate_poissonian_noise_variance()
    signal = spectra.as_lazy() if lazy else spectra
    with dask.config.set(scheduler=never):
        result = denoise_labelled(signal, cheap, mask=hs.signals.Signal2D(hole))
    assert (type(result), isinstance(result.data, da.Array)) == (type(signal), lazy)
    assert_allclose(result.data, denoise(cube, cheap, channel_axis=-1, mask=hole), rtol=1e-5)
    assert result.axes_manager.as_dictionary() == spectra.axes_manager.as_dictionary()
    assert (result.metadata.General.title, result.original_metadata.Detector.name) == ("steel", "SDD")
    assert result.get_noise_variance() is None and signal.get_noise_variance() is not None
    assert_array_equal(signal.data, cube)


def test_every_view_of_a_signal_finds_the_same_image(spectra, cube, hs, cheap):
    expected = denoise(cube, cheap, channel_axis=-1)
    assert_array_equal(denoise_labelled(spectra.T, cheap).T.data, expected)
    assert_array_equal(denoise_labelled(spectra, cheap, channel_axis="Energy").data, expected)
    assert_allclose(denoise_labelled(spectra.isig[0], cheap).data, expected[..., 0], rtol=1e-5)
    series = hs.signals.Signal1D(np.stack([cube, cube]))
    assert_allclose(denoise_labelled(series, cheap).data[1], expected, rtol=1e-5)


def test_one_spectrum_is_a_map_along_the_energy(spectra, cube, hs, cheap):
    spectra.metadata.Signal.quantity = "X-rays"
    efficiency = hs.signals.Signal1D(np.arange(1.0, 6), metadata={"Signal": {"quantity": "efficiency"}})
    result = denoise_labelled(spectra, cheap, exposure=efficiency)
    assert_allclose(result.data, denoise(cube, cheap, channel_axis=-1) / efficiency.data, rtol=1e-5)
    assert result.metadata.Signal.quantity == "X-rays / (efficiency)"


def test_a_signal_is_not_denoised_across_space_and_energy_by_mistake(spectra):
    with pytest.raises(ValueError, match="holds no image"):
        denoise_labelled(spectra.inav[0])
    with pytest.raises(ValueError, match="are the image"):
        denoise_labelled(spectra, channel_axis=0)


@pytest.fixture
def calls(monkeypatch):
    """Record the calls of `denoise`, and return the counts unchanged, so that each axis can be traced."""
    recorded = []

    def identity(counts, preset, **options):
        recorded.append({"counts": counts, **options})
        return counts.astype(np.float32)

    monkeypatch.setattr("spda_torch._arrays.labelled.api.denoise", identity)
    return recorded


@pytest.mark.parametrize("dims", [("y", "x", "energy", "time"), ("energy", "y", "time", "x")])
def test_a_named_joint_axis_and_a_psf_reach_denoise_the_right_way_round(xr, labelled_cube, calls, dims):
    data = labelled_cube.expand_dims(time=2).transpose(*dims)
    psf = np.arange(15.0).reshape(3, 5)
    result = denoise_labelled(data, joint_axis="energy", psf=xr.DataArray(psf.T, dims=("x", "y")))
    (call,) = calls
    shape = list(call["counts"].shape)
    assert (shape.pop(call["joint_axis"]), shape) == (5, [2, 37, 31])
    assert_array_equal(call["psf"], psf)
    xr.testing.assert_identical(result, data.astype(np.float32))


@pytest.mark.parametrize("dims", list(permutations(("energy", "y", "x"))))
def test_a_psf_for_each_plane_is_matched_by_its_dimensions(xr, labelled_cube, calls, dims):
    psf = xr.DataArray(KERNELS, dims=("energy", "y", "x")).transpose(*dims)
    denoise_labelled(labelled_cube, joint_axis="energy", psf=psf)
    assert_array_equal(calls[0]["psf"], KERNELS)


def test_a_psf_for_each_plane_may_be_a_signal_of_images_or_of_spectra(spectra, hs, calls):
    images = hs.signals.Signal2D(KERNELS)
    for psf in (images, images.T):
        denoise_labelled(spectra, joint_axis="Energy", psf=psf)
        assert_array_equal(calls[-1]["psf"], KERNELS)


def test_a_psf_for_each_plane_is_matched_by_its_sky_axes(cube, calls):
    wcs = sky("FREQ", "RA---TAN", "DEC--TAN")
    psf = NDData(np.moveaxis(KERNELS, 0, -1), wcs=wcs)
    denoise_labelled(NDData(cube, wcs=wcs), joint_axis="FREQ", psf=psf)
    assert_array_equal(calls[0]["psf"], KERNELS)


@pytest.mark.parametrize("navigation", [(6,), (6, 6)], ids=["series", "scan"])
def test_a_map_of_navigation_axes_has_one_value_for_each_image(hs, random, calls, navigation):
    images = hs.signals.Signal2D(random.poisson(3, (*navigation, 6, 6)))
    seconds = random.uniform(1, 2, navigation)
    denoise_labelled(images, exposure=hs.signals.BaseSignal(seconds).T)
    assert_array_equal(calls[0]["exposure"], seconds[..., None, None], strict=True)


def test_the_energy_of_spectra_may_be_the_joint_axis(spectra, cube, hs, calls):
    result = denoise_labelled(spectra, joint_axis="Energy", psf=hs.signals.Signal2D(np.eye(3)))
    assert_array_equal(np.moveaxis(calls[0]["counts"], calls[0]["joint_axis"], -1), cube)
    assert_array_equal(calls[0]["psf"], np.eye(3))
    assert_array_equal(result.data, cube)


def test_deblurred_nddata_no_longer_carries_its_psf(cube, calls):
    data = NDData(cube.T, wcs=sky("RA---TAN", "DEC--TAN", "ENERGY"), psf=np.eye(3))
    assert denoise_labelled(data, joint_axis="ENERGY", psf=data.psf).psf is None
    assert calls[0]["joint_axis"] == 0


def test_a_real_joint_axis_and_psf_give_what_they_give_a_bare_array(cube):
    psf = np.outer([1, 2, 1], [0, 1, 4, 2, 1])
    data = NDData(np.moveaxis(cube, -1, 0), wcs=sky("RA---TAN", "DEC--TAN", "ENERGY"))
    result = denoise_labelled(data, "fast", joint_axis="ENERGY", psf=psf)
    assert_allclose(result.data, denoise(data.data, "fast", joint_axis=0, psf=psf), rtol=1e-4)


def as_data_array(values, axes):
    """Each axis is a name, a start, a step and a unit."""
    coordinates = {
        name: (name, start + step * np.arange(length), {"units": unit})
        for length, (name, start, step, unit) in zip(values.shape, axes, strict=True)
    }
    return pytest.importorskip("xarray").DataArray(values, coordinates, list(coordinates))


def as_signal(values, axes):
    described = [
        {"name": name, "size": length, "offset": start, "scale": step, "units": unit}
        for length, (name, start, step, unit) in zip(values.shape, axes, strict=True)
    ]
    signals = pytest.importorskip("hyperspy.api").signals
    return (signals.Signal2D if values.ndim > 1 else signals.Signal1D)(values, axes=described)


def as_nddata(values, axes):
    wcs = WCS(naxis=values.ndim)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt, wcs.wcs.cunit = zip(*axes[::-1], strict=True)
    wcs.wcs.crpix = [1] * values.ndim
    return NDData(values, wcs=wcs)


every_container = pytest.mark.parametrize("make", [as_data_array, as_signal, as_nddata])
WORLD = 1.0 + np.arange(20 * 24).reshape(20, 24)


def plane(top=0, left=0, step=0.5):
    return [("y", top / 2, step, "mm"), ("x", left / 2, step, "mm")]


@every_container
@pytest.mark.parametrize("other", [("energy", 1, 1, "keV"), ("a", 0, 1, "s"), ("frame", 0, 1, "")])
def test_energy_or_time_is_no_side_of_the_image_or_else_is_named(make, calls, other):
    sides = [("row", 0, 1, ""), ("col", 0, 1, "")]
    denoise_labelled(make(np.ones((6, 7, 8)), [*sides, other]))
    assert calls[0]["counts"].shape == (8, 6, 7)
    with pytest.warns(DataWarning, match="is smoothed as a side"):
        denoise_labelled(make(np.ones((6, 8)), [sides[0], other]))


@every_container
def test_a_map_is_cropped_or_shifted_by_its_coordinates_and_any_other_grid_is_refused(make, calls):
    field = WORLD[4:12, 6:14]
    data = make(field, plane(4, 6))
    denoise_labelled(data, exposure=make(WORLD, plane()))
    assert_array_equal(calls[0]["exposure"], field)
    with pytest.warns(DataWarning, match="shifted"):
        denoise_labelled(data, exposure=make(WORLD[4:12, 9:17], plane(4, 9)))
    assert_array_equal(calls[1]["exposure"], np.where(np.arange(8) < 3, np.nan, field))
    for place in (plane(4, 6.5), plane(4, 60), plane(4, 6, 0.25)):
        with pytest.raises(ValueError, match="different coordinates"):
            denoise_labelled(data, exposure=make(field, place))


@every_container
def test_a_psf_is_checked_against_the_pixels_and_runs_their_way(make, calls):
    data = make(WORLD, plane())
    with pytest.warns(DataWarning, match="another pixel size"):
        denoise_labelled(data, psf=make(KERNELS[0], plane(step=0.25)))
    denoise_labelled(data, psf=make(KERNELS[0, ::-1, ::-1], plane(step=-0.5)))
    assert_array_equal(calls[1]["psf"], KERNELS[0])


@every_container
def test_a_map_is_matched_by_its_labels_though_any_axis_would_fit(make, calls):
    time, seconds = ("time", 0, 2, "s"), np.arange(1.0, 7)
    data = make(np.ones((6, 6, 6)), [time, *plane()])
    denoise_labelled(data, exposure=make(seconds, [time]), gain=make(WORLD[:6, :6].T, plane()[::-1]))
    assert_array_equal(calls[0]["exposure"], seconds[:, None, None], strict=True)
    assert_array_equal(calls[0]["gain"][0], WORLD[:6, :6])
    with pytest.raises(ValueError, match="may lie along several axes"):
        denoise_labelled(data, exposure=seconds)


def test_unnamed_frame_times_follow_the_navigation_axis(hs, calls):
    denoise_labelled(hs.signals.Signal2D(np.ones((6, 6, 6))), exposure=hs.signals.Signal1D(np.arange(1, 7)))
    assert calls[0]["exposure"].shape == (6, 1, 1)


def test_a_slice_of_the_sky_finds_its_part_of_a_map(calls):
    whole = NDDataRef(WORLD, wcs=sky("RA---TAN", "DEC--TAN"))
    denoise_labelled(whole[4:12, 6:14], exposure=whole, psf=NDData(KERNELS[0], wcs=whole.wcs))
    assert_array_equal(calls[0]["exposure"], WORLD[4:12, 6:14])
    assert_array_equal(calls[0]["psf"], KERNELS[0])


@pytest.mark.parametrize(
    "mark",
    [
        lambda values, hole: as_data_array(values, plane()).assign_attrs(_FillValue=900),
        lambda values, hole: as_data_array(values, plane()).assign_attrs(missing_value=900).chunk(),
        lambda values, hole: as_data_array(values, plane()).assign_attrs(valid_range=[0, 500]),
        lambda values, hole: as_signal(np.ma.masked_array(values, hole), plane()),
        lambda values, hole: NDData(values, meta={"BLANK": 900}),
        lambda values, hole: NDData(Masked(values, hole)),
        lambda values, hole: NDData(Masked(values * u.count, hole)),
    ],
)
def test_each_librarys_mark_makes_a_pixel_missing(counts, hole, cheap, mark):
    result = denoise_labelled(mark(np.where(hole, 900, counts).astype(int), hole), cheap)
    assert_allclose(np.asarray(result.data), denoise(counts, cheap, mask=hole), rtol=1e-5)
    assert not getattr(result, "attrs", None)


@pytest.mark.parametrize(
    ("dims", "width", "channel"), [("time channel", 8, 1), ("time z", 8, None), ("time z", 3, 0)]
)
def test_only_channels_are_passed_as_channels_unless_the_image_is_narrow(xr, calls, dims, width, channel):
    denoise_labelled(
        xr.DataArray(np.ones((2, 2, 8, width)), dims=(*dims.split(), "y", "x")), gain=np.ones((2, 8, width))
    )
    assert (calls[0].get("channel_axis"), calls[0]["gain"].shape) == (channel, (1, 2, 8, width))


def test_a_masked_quantity_is_a_map_with_holes(counts, hole, cheap):
    result = denoise_labelled(NDData(counts), cheap, exposure=Masked(np.ones(hole.shape) * u.s, hole))
    assert_allclose(result.data, denoise(counts, cheap, mask=hole), rtol=1e-5)


@every_container
def test_a_volumes_psf_keeps_its_own_depth_and_its_slices_are_checked(make, calls):
    data = make(np.ones((9, 6, 7)), [("z", 4, 2, "mm"), *plane()])
    denoise_labelled(data, joint_axis="z", volume_psf=make(KERNELS[::-1], [("z", 4, -2, "mm"), *plane()]))
    assert_array_equal(calls[0]["volume_psf"], KERNELS)
    with pytest.warns(DataWarning, match="another slice spacing"):
        denoise_labelled(data, joint_axis="z", volume_psf=make(KERNELS, [("z", 0, 1, "mm"), *plane()]))
