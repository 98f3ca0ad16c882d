"""NumPy's NPY and NPZ. Nothing is ever unpickled."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from spda_torch._files import base


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    # Version 3 differs from 2 only in how it encodes field names.
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )
    return shape, dtype


def read(path: Path, select: str | None) -> base.Image:
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            shape, dtype = _header(file)
        base.choose([base.Candidate(("0",), shape)] if dtype.kind in "buifc" else [], select)
        return base.Image(np.load(path, allow_pickle=False))
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    headers[member.removesuffix(".npy")] = _header(stream)
    numeric = [
        base.Candidate((key,), shape) for key, (shape, dtype) in headers.items() if dtype.kind in "buifc"
    ]
    name = base.choose(numeric, select).names[0]
    with np.load(path, allow_pickle=False) as arrays:
        companions = {
            key: arrays[key]
            for key, (shape, dtype) in headers.items()
            if not dtype.hasobject and base.is_companion(shape)
        }
        return base.Image(arrays[name], native={"npy": (name, companions)})


def write(path: Path, image: base.Image, record: base.Record) -> None:
    if path.suffix.lower() == ".npy":
        with path.open("wb") as file:
            np.save(file, image.data)
        return
    name, companions = image.native.get("npy", ("denoised", {}))
    arrays = {**companions, base.RECORD_KEY: np.array(base.record_text(record)), name: image.data}
    # Not `np.savez`, which takes names as keywords and so cannot store one called "file".
    with zipfile.ZipFile(path, "w") as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)
