"""Every way in which a file marks a pixel as missing. A new format joins `MARKS` or `ONLY_NAN`."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.nddata import CCDData

from spda_torch import _files as formats

pytestmark = pytest.mark.usefixtures("folder")
HOLES = np.zeros((2, 3, 11, 13), bool)
HOLES[:, :, 2, 3] = HOLES[1, 2, 5:7, 8] = True
VALUES = np.where(HOLES, 9999, np.arange(13)).astype(np.uint16)
LAST = (1, 2)
VERSION_2 = {} if zarr.__version__.startswith("2.") else {"zarr_format": 2}
ATTRIBUTES = [
    {"_FillValue": 9999},
    {"missing_value": [-1, 9999]},
    {"valid_range": [0, 500]},
    {"valid_max": 500.0},
    {"nodata": "9999"},
]


def in_hdf5(attributes=(), **options):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=VALUES, **options).attrs.update(attributes)
    return "a.h5", ...


def in_nexus(masks, group="detector", **attributes):
    with h5py.File("a.nxs", "w") as file:
        file.create_group("detector").attrs["NX_class"] = "NXdetector"
        file.create_group("data").attrs.update(NX_class="NXdata", signal="data", **attributes)
        file["data/data"] = VALUES
        file[group].update(masks)
    return "a.nxs", ...


def in_zarr(attributes=(), dtype="u2", **options):
    array = zarr.open("a.zarr", mode="w", shape=VALUES.shape, dtype=dtype, **options)
    array[:] = VALUES
    array.attrs.update(attributes)
    return "a.zarr", ...


def as_blank():
    fits.writeto("a.fits", VALUES.astype("i2"), fits.Header({"BLANK": 9999}))
    return "a.fits", ...


def as_ccd_data():
    CCDData(VALUES, mask=HOLES, unit="count").write("a.fits")
    return "a.fits", ...


def as_no_data():
    tifffile.imwrite("a.tif", VALUES, photometric="minisblack", extratags=[(42113, "s", 0, "9999", True)])
    return "a.tif", ...


def as_transparency_mask():
    with tifffile.TiffWriter("a.tif") as file:
        file.write(VALUES[LAST], metadata=None)
        file.write(~HOLES[LAST], photometric="mask", subfiletype=4, metadata=None)
    return "a.tif", LAST


def as_alpha():
    PIL.Image.fromarray(np.dstack([VALUES[LAST], ~HOLES[LAST] * 255]).astype("u1")).save("a.png")
    return "a.png", LAST


def as_words():
    np.savetxt("a.csv", np.where(HOLES, np.nan, VALUES)[LAST], "%g", ",")
    return "a.csv", LAST


MARKS = {
    "hdf5": [
        *(partial(in_hdf5, attributes) for attributes in ATTRIBUTES),
        partial(in_hdf5, fillvalue=9999),
        partial(in_nexus, {"pixel_mask": HOLES * 8}),
        partial(in_nexus, {"pixel_mask": HOLES.reshape(6, 11, 13)}),
        partial(in_nexus, {"pixel_mask": HOLES[0, 0] * 2, "pixel_mask_2": HOLES & ~HOLES[0, 0]}),
        partial(in_nexus, {"data_mask": HOLES}, "data"),
        partial(in_nexus, {"bad": HOLES}, "data", mask="bad"),
    ],
    "ome_zarr": [
        *(partial(in_zarr, attributes) for attributes in ATTRIBUTES),
        partial(in_zarr, fill_value=9999),
        partial(in_zarr, {"_ARRAY_DIMENSIONS": list("tzyx")}, fill_value=9999, **VERSION_2),
        partial(in_zarr, {"_FillValue": "AAAAAICHw0A="}, "f4"),
    ],
    "fits": [as_blank, as_ccd_data],
    "tiff": [as_no_data, as_transparency_mask],
    "png": [as_alpha],
    "text": [as_words],
}
ONLY_NAN = {"npy", "mrc", "mat", "nikon_nd2", "leica_lif", "picoquant_ptu", "becker_sdt"}
TESTED_WITH_THEIR_READERS = {"zeiss_czi", "electron"}


def test_every_format_is_accounted_for():
    assert {*MARKS, *ONLY_NAN, *TESTED_WITH_THEIR_READERS} == {kind.name for kind in formats.FORMATS}


@pytest.mark.parametrize("save", [save for ways in MARKS.values() for save in ways])
def test_marked_pixels_are_missing_and_the_result_has_none(save):
    name, part = save()
    image = formats.read(Path(name))
    np.testing.assert_array_equal(image.planes(), np.where(HOLES, np.nan, VALUES)[part])
    if not name.endswith("png"):
        formats.write(result := Path(f"b{name}"), image.with_planes(VALUES[part]), {})
        np.testing.assert_array_equal(formats.read(result).planes(), VALUES[part])


@pytest.mark.parametrize("fill", [0, 1, 12])
@pytest.mark.parametrize(
    "save", [lambda fill: in_hdf5(fillvalue=fill), lambda fill: in_zarr(fill_value=fill)]
)
def test_the_value_of_unwritten_chunks_is_no_mark_if_it_may_be_a_count(save, fill):
    np.testing.assert_array_equal(formats.read(Path(save(fill)[0])).planes(), VALUES)


@pytest.mark.usefixtures("calls")
def test_a_mask_of_unknown_meaning_is_named_until_one_is_given(spda):
    np.savez("a.npz", counts=VALUES[LAST], mask=HOLES[LAST])
    assert "--mask-select mask" in spda("denoise", "a.npz", "--select", "counts").err[0]
    flags = "--select counts --mask a.npz --mask-select mask --overwrite"
    assert spda("denoise", "a.npz", *flags.split()).err == []
