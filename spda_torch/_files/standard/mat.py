"""MATLAB files: through SciPy up to version 7, and through h5py for version 7.3."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ..._detector.warning import warn
from ..errors import FormatError
from ..image import Image
from ..reader import Candidate, Options, is_companion, is_image, rank_by_shape
from ..record import RECORD_KEY, Record, record_text

_CLASSES = {"double": "float64", "single": "float32", "logical": "bool", "sparse": "float64"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MAX_BYTES = 2**31  # For one variable, in the version that SciPy writes.

Variable = tuple[str, tuple[int, ...], str]
"""A name, a shape and a MATLAB class."""


@dataclass(frozen=True)
class Workspace:
    name: str = "denoised"
    companions: dict[str, Any] = field(default_factory=dict)
    left_out: tuple[str, ...] = ()
    """Structs, cells and objects, whose size cannot be known before they are loaded."""


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    if scipy.io.matlab.matfile_version(str(path), appendmat=False)[0] < 2:
        variables = scipy.io.whosmat(str(path), appendmat=False)
        load = partial(scipy.io.loadmat, str(path), appendmat=False)
        yield _candidates(variables, lambda names: load(variable_names=names))
        return
    from ..hdf5 import access

    with access.opened(path) as file:
        # MATLAB is column-major, so HDF5 sees its axes reversed. "#refs#" holds the insides of cells.
        nodes = {name: node for name, node in access.walk(file).datasets.items() if name[0] != "#"}
        variables = [
            (name, node.shape[::-1], access.text(node.attrs.get("MATLAB_class", node.dtype.name)))
            for name, node in nodes.items()
            if "MATLAB_empty" not in node.attrs
        ]
        yield _candidates(variables, lambda names: {name: nodes[name][()].T for name in names})


def _candidates(variables: list[Variable], fetch: Any) -> list[Candidate]:
    return [
        Candidate((name, "", f"/{name}"), shape, partial(_load, name, variables, fetch), rank_by_shape(shape))
        for name, shape, kind in variables
        if _is_numeric(kind)
    ]


def _is_numeric(kind: str) -> bool:
    return kind in _CLASSES or kind in _CLASSES.values()


def _load(name: str, variables: list[Variable], fetch: Any) -> Image:
    classes = {key: kind for key, _, kind in variables}
    small = [
        key
        for key, shape, kind in variables
        if (_is_numeric(kind) or kind == "char") and is_companion(shape) and "/" not in key and key != name
    ]
    fetched = fetch([name, *small])
    data, *companions = (_as_class(fetched[key], classes[key]) for key in (name, *small))
    data = data.toarray() if scipy.sparse.issparse(data) else data
    left_out = {
        key.partition("/")[0]
        for key, shape, kind in variables
        if key not in (name, *small) and not (_is_numeric(kind) and is_image(shape))
    }
    workspace = Workspace(
        name.rpartition("/")[2], dict(zip(small, companions, strict=True)), tuple(sorted(left_out))
    )
    # In MATLAB the first two axes are the image, and frames or channels follow.
    return Image(data, "YX".ljust(data.ndim, "Q"), native={"mat": workspace})


def _as_class(values: Any, kind: str) -> Any:
    """MATLAB stores a double as the smallest integer that holds it, a logical as a byte, text as codes."""
    if values.dtype.names == ("real", "imag"):
        return values["real"] + 1j * values["imag"]
    if kind == "char":
        return values if values.dtype.kind == "U" else np.array(["".join(map(chr, row)) for row in values])
    return values if values.dtype.kind == "c" else values.astype(_CLASSES.get(kind, kind), copy=False)


def check(image: Image, dtype: str) -> None:
    if math.prod(image.data.shape) * np.dtype(dtype).itemsize >= _MAX_BYTES:
        raise FormatError("MAT cannot hold a variable of 2 GiB or more: write .h5")


def write(path: Path, image: Image, record: Record) -> None:
    source = image.native.get("mat", Workspace())
    # SciPy would leave the result out under a name that is not MATLAB's.
    name = source.name if source.name[:1].isalpha() else Workspace.name
    if source.left_out:
        warn(f"these variables are not copied: {', '.join(source.left_out)}")
    variables = {**source.companions, RECORD_KEY: record_text(record), name: image.data}
    scipy.io.savemat(str(path), variables, appendmat=False)
