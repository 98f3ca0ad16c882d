"""Small files that announce huge contents. `test_formats.py` checks that the limit is exact."""

import gzip
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from spda_torch import _files as formats
from spda_torch._files import FormatError

pytestmark = pytest.mark.usefixtures("folder")
SMALL = fits.PrimaryHDU(np.ones((24, 30), "i4")).header.tostring().encode() + bytes(2880)


def packed(start, hdu, **cards):
    """What follows the header cannot be unpacked, so any attempt gives another error."""
    hdu.header.update(cards)
    padding = np.random.default_rng(0).bytes(2**18)
    Path("a.fits.gz").write_bytes(gzip.compress(start + hdu.header.tostring().encode() + padding) + b"junk")
    return "a.fits.gz"


def zarr_array(shape, chunks):
    Path("a.zarr").mkdir()
    unused = dict.fromkeys(("compressor", "filters", "fill_value"))
    layout = {"zarr_format": 2, "shape": shape, "chunks": chunks, "dtype": "<u2", "order": "C"}
    Path("a.zarr/.zarray").write_text(json.dumps(layout | unused))
    return "a.zarr"


def endless_header():
    Path("a.fits.gz").write_bytes(gzip.compress(SMALL + bytes(2**25), 1))
    return "a.fits.gz"


def huge_tile():
    tifffile.imwrite("a.tif", np.ones((16, 16), "u2"), tile=(16, 16), compression="zlib")
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        for name in ("TileWidth", "TileLength"):
            file.pages[0].tags[name].overwrite(2**16, dtype=4)
    return "a.tif"


def huge_metadata():
    pytest.importorskip("rsciio")
    with h5py.File("a.hspy", "w") as file:
        file.attrs["file_format_version"] = "3.3"
        file.create_dataset("Experiments/a/original_metadata/list", (2**40,), "u1", chunks=(8,))
    return "a.hspy"


@pytest.mark.parametrize(
    "save",
    [
        lambda: packed(b"", fits.PrimaryHDU(np.ones((2, 2))), NAXIS1=10**5, NAXIS2=10**5),
        lambda: packed(SMALL, fits.ImageHDU(np.ones((2, 2))), NAXIS1=10**5, NAXIS2=10**5),
        lambda: packed(SMALL, fits.BinTableHDU(), NAXIS1=10**5, NAXIS2=10**6),
        lambda: zarr_array([8, 8], [10**5, 10**5]),
        lambda: zarr_array([8, 10**12], [8, 8]),
        endless_header,
        huge_tile,
        huge_metadata,
    ],
)
def test_a_size_is_checked_before_anything_is_unpacked(save):
    with pytest.raises(FormatError, match="past the limit"):
        formats.read(Path(save()), lazy=True)


def test_a_huge_text_beside_an_image_is_not_loaded(counts):
    with h5py.File("a.h5", "w") as file:
        file["counts"] = counts
        file.create_dataset("notes", (2**20,), "S1000000", chunks=(1,))
    assert formats.read(Path("a.h5")).native["hdf5"].companions == {}
