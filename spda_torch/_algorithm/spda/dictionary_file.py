"""The stored form of a dictionary: an ``.npz`` of plain arrays, with a format version."""

import io
import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = 1
_MAX_VALUES = 2**24


def check_atoms(atoms: Any) -> NDArray[np.float32]:
    """Return `atoms` as a new float32 array [atoms, size, size], or say what is wrong with them."""
    array = np.asarray(atoms.detach().cpu().float() if hasattr(atoms, "detach") else atoms)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"a dictionary must hold real numbers, not {array.dtype}")
    if array.ndim != 3 or array.shape[1] != array.shape[2] or not 2 <= array.shape[1] <= 64 or not len(array):
        raise ValueError(
            f"a dictionary must have the shape [atoms, size, size], with a size of 2 to 64, not {array.shape}"
        )
    if array.size > _MAX_VALUES:
        raise ValueError(
            f"a dictionary may hold {_MAX_VALUES:,} values, not {array.size:,}: keep fewer atoms"
        )
    array = np.array(array, dtype=np.float32, order="C")
    if not np.isfinite(array).all():
        raise ValueError("the dictionary holds NaN or infinity: remove those atoms")
    return array


def save_dictionary(path: str | os.PathLike[str], atoms: Any) -> None:
    """Write `atoms` [atoms, size, size] to exactly `path`, replacing any file there in one step."""
    content = io.BytesIO()
    np.savez_compressed(content, format_version=FORMAT_VERSION, atoms=check_atoms(atoms))
    partial = Path(path).with_name(f".{uuid.uuid4().hex}.part")
    try:
        partial.write_bytes(content.getvalue())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load_dictionary(path: str | os.PathLike[str]) -> NDArray[np.float32]:
    """Read the atoms [atoms, size, size] that `save_dictionary` wrote. Nothing is unpickled."""
    try:
        with zipfile.ZipFile(path) as archive:
            version = int(_read(archive, "format_version"))
            atoms = _read(archive, "atoms") if version == FORMAT_VERSION else None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a dictionary file ({error}): make one with `spda train-dictionary`"
        ) from error
    if atoms is None:
        raise ValueError(f"{path} has dictionary format {version}, not {FORMAT_VERSION}: upgrade spda-torch")
    return check_atoms(atoms)


def _read(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        if math.prod(np.lib.format.read_array_header_1_0(member)[0]) > _MAX_VALUES:
            raise ValueError(f"it holds more than {_MAX_VALUES:,} values")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
