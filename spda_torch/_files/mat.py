"""MATLAB files: through SciPy up to version 7, and through h5py for version 7.3."""

import importlib
import math
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from spda_torch._files import base

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MAX_BYTES = 2**31  # For one variable, in the version that SciPy writes.


def read(path: Path, select: str | None) -> base.Image:
    companions = {}
    if scipy.io.matlab.matfile_version(str(path), appendmat=False)[0] == 2:
        name, data = _read_hdf5(path, select)
    else:
        variables = scipy.io.whosmat(str(path), appendmat=False)
        numeric = [base.Candidate((key,), shape) for key, shape, kind in variables if kind in _NUMERIC]
        name = base.choose(numeric, select).names[0]
        small = [
            key for key, shape, kind in variables if kind in _NUMERIC | {"char"} and base.is_companion(shape)
        ]
        loaded = scipy.io.loadmat(str(path), appendmat=False, variable_names=[name, *small])
        data = loaded[name].toarray() if scipy.sparse.issparse(loaded[name]) else loaded[name]
        companions = {key: loaded[key] for key in small}
    # In MATLAB the first two axes are the image, and frames or channels follow.
    return base.Image(data, "YX".ljust(data.ndim, "Q"), native={"mat": (name, companions)})


def _read_hdf5(path: Path, select: str | None) -> tuple[str, np.ndarray]:
    hdf5 = importlib.import_module("spda_torch._files.hdf5")
    with hdf5.h5py.File(path, "r") as file:
        # MATLAB is column-major, so HDF5 sees its axes reversed. "#refs#" holds the insides of cells.
        numeric = [
            base.Candidate(found.names, found.shape[::-1], found.handle)
            for found in hdf5.datasets(file)
            if not found.names[0].startswith("#")
        ]
        chosen = base.choose(numeric, select)
        return chosen.names[0].rpartition("/")[2], chosen.handle[()].T


def check(image: base.Image, dtype: str) -> None:
    if math.prod(image.data.shape) * np.dtype(dtype).itemsize >= _MAX_BYTES:
        raise base.FormatError("MAT cannot hold a variable of 2 GiB or more: write .h5")


def write(path: Path, image: base.Image, record: base.Record) -> None:
    name, companions = image.native.get("mat", ("denoised", {}))
    if not name[:1].isalpha():  # Not a MATLAB name: SciPy would leave the result out.
        name = "denoised"
    variables = {**companions, base.RECORD_KEY: base.record_text(record), name: image.data}
    scipy.io.savemat(str(path), variables, appendmat=False)
