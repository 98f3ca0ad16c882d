"""What a file says is kept or named in a warning, and names stay text, in every format that is written."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from spda_torch import DataWarning
from spda_torch import _files as formats
from spda_torch._files import Image
from spda_torch._labels.axes import Label

pytestmark = pytest.mark.usefixtures("folder")
WRITTEN = [".ome.tif", *(kind.suffixes[0] for kind in formats.FORMATS if kind.suffixes)]
STACK = np.arange(5 * 6 * 7).reshape(5, 6, 7) % 200
SIZES = {"X": 2.0, "Y": 3.0}


def along(axis, name, unit, step, start=9):
    labels = [Label(name) for name in ("", "y", "x")]
    labels[axis] = Label.even(name, STACK.shape[axis], step, unit, start)
    return Image.labelled(STACK, labels)


def coordinates(name):
    def of(image):
        label = image.label(image.find_axis(name, ""))
        return (
            None
            if label.values is None
            else (label.values * label.unit_in(Label("", "um" * (name == "y")))).round(6).tolist()
        )

    return of


# For each: an image, what to compare, and a word of the warning.
FACTS = {
    "interval": (Image(STACK, "TYX", {"T": 0.25}), lambda image: image.spacing.get("T"), "frame interval"),
    "timed slices": (Image(STACK, "ZYX", {"T": 2}), lambda image: image.spacing.get("T"), "frame interval"),
    "falling": (along(1, "y", "nm", -500), coordinates("y"), "falling"),
    "energies": (along(0, "energy", "keV", -0.5), coordinates("energy"), "along energy"),
    "reciprocal": (along(2, "x", "1/nm", 0.1), lambda image: (image.spacing, image.label(2).unit), "along x"),
    "channels": (Image(STACK, "CYX", channels=tuple("abcde")), lambda image: image.channels, "channel names"),
    "signal": (
        Image(STACK, signal={"signal_type": "EELS", "beam_energy": 80}),
        lambda image: image.signal,
        "beam",
    ),
}
NAMES = ['"a"', "<b>&amp;", "l'\u00e9t\u00e9 \u03bb \U0001f52c", "a/b:c,[d]", " a\tb\nc ", "=1+1", "\\n%s{}"]


def written(name, image):
    """The image as it is read back, and all that was said on the way."""
    if name.endswith(".hspy"):
        pytest.importorskip("rsciio")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        formats.write(Path(name), image, {"input": name}, "uint16")
    return formats.read(Path(name)), " ".join(
        str(each.message) for each in caught if each.category is DataWarning
    )


@pytest.mark.parametrize("fact", FACTS)
@pytest.mark.parametrize("suffix", [suffix for suffix in WRITTEN if suffix not in (".png", ".csv")])
def test_a_fact_is_kept_or_named(suffix, fact):
    image, of, word = FACTS[fact]
    found, said = written(f"a{suffix}", image)
    assert word in said or of(found) == of(image)
    assert not (said and suffix == ".h5") or fact == "timed slices"


@pytest.mark.parametrize(
    "suffix", [kind.suffixes[0] for kind in formats.FORMATS if formats.formats.CHANNELS in kind.keeps]
)
def test_channel_names_stay_text(suffix):
    image = Image(np.ones((len(NAMES), 6, 7)), "CYX", SIZES, channels=tuple(NAMES))
    found, said = written(f"a{suffix}", image)
    assert (found.channels, found.spacing, said) == (image.channels, SIZES, "")
    assert written(f"b{suffix}", found)[0].channels == image.channels
    names = ("a\x00b", "c\udcb5", "d\x1b")
    found, said = written(f"c{suffix}", Image(np.ones((3, 6, 7)), "CYX", SIZES, channels=names))
    assert found.channels[:2] == ("a\\x00b", "c\\udcb5") and found.channels[2] in ("d\x1b", "d\\x1b")
    assert (found.spacing, "spelt out" in said) == (SIZES, True)


@pytest.mark.parametrize(
    "suffix", [kind.suffixes[0] for kind in formats.FORMATS if formats.formats.COORDINATES in kind.keeps]
)
def test_the_names_of_axes_stay_text(suffix):
    for index, name in enumerate(NAMES):
        found, _ = written(f"{index}{suffix}", along(0, name, "keV", 0.5))
        assert (found.names[0], found.labels[0].step) == (name, 0.5)


@pytest.mark.parametrize("suffix", WRITTEN)
def test_the_name_of_a_file_stays_text(suffix):
    name = f"~[a]*? $b #c %d {{e}} &'f'{suffix}"
    np.testing.assert_array_equal(written(name, Image(STACK[0]))[0].data, STACK[0])
    assert [path.name for path in Path().iterdir()] == [name]


def ome_planes(times):
    planes = {"DeltaT": list(times), "DeltaTUnit": ["ms"] * len(times)}
    tifffile.imwrite("a.ome.tif", STACK.astype("u2"), metadata={"axes": "TYX", "Plane": planes})
    return "a.ome.tif"


def imagej():
    tifffile.imwrite("a.tif", STACK.astype("u2"), imagej=True, metadata={"axes": "TYX", "finterval": 0.25})
    return "a.tif"


def detector():
    with h5py.File("a.nxs", "w") as file:
        file["detector/data"], file["detector/frame_time"] = STACK, 250
        file["detector"].attrs["NX_class"], file["detector/frame_time"].attrs["units"] = "NXdetector", "ms"
    return "a.nxs"


def xarrays_zarr():
    store = pytest.importorskip("xarray").DataArray(STACK, dims=("time", "y", "x"), name="counts")
    store.assign_coords(time=np.arange(5) * np.timedelta64(250, "ms") + np.datetime64("2020")).to_zarr(
        "a.zarr"
    )
    return "a.zarr"


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("save", [lambda: ome_planes(range(100, 1101, 250)), imagej, detector, xarrays_zarr])
def test_a_frame_interval_reaches_the_result(rewrite, save):
    name = save()
    for target in (f"b{name}", "c.ome.tif", "d.h5"):
        assert formats.read(rewrite(name, target)).spacing == pytest.approx({"T": 0.25})


def test_uneven_frame_times_are_kept_or_named(rewrite):
    name = ome_planes([0, 1000, 2000, 9000, 10000])
    assert formats.read(rewrite(name, "b.h5")).labels[0].values.tolist() == [0, 1, 2, 9, 10]
    with pytest.warns(UserWarning, match="along time are not kept"):
        rewrite(name, "b.ome.tif")


def long_slit():
    fits.writeto("a.fits", STACK[0], fits.Header({"CTYPE1": "WAVE", "CTYPE2": "LINEAR"}))
    return "a.fits"


def kymograph():
    tifffile.imwrite("a.tif", STACK[0], metadata={"axes": "TX"})
    return "a.tif"


def calibrated_in_energy():
    tags = [(65003, "s", 0, "eV", True), (65009, "d", 1, 4.0, True)]
    tifffile.imwrite("a.tif", STACK[0], extratags=tags)
    return "a.tif"


@pytest.mark.parametrize("save", [long_slit, kymograph, calibrated_in_energy])
def test_a_side_that_is_not_space_is_named(save):
    with pytest.warns(UserWarning, match=r"\((energy|time)\) is smoothed"):
        formats.read(Path(save()))
