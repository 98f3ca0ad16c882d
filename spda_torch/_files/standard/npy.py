"""NumPy's NPY and NPZ. Nothing is ever unpickled."""

import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ..formats import suffix_by_content
from ..image import Image
from ..reader import NUMERIC, Candidate, Options, is_companion, rank_by_shape
from ..record import RECORD_KEY, Record, record_text

Header = tuple[tuple[int, ...], np.dtype]


def _header(file: IO[bytes]) -> Header:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:  # Version 3 differs from 2 only in how it encodes field names.
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    if suffix_by_content(path) == ".npy":
        with path.open("rb") as file:
            shape, dtype = _header(file)
        only = Candidate(("0",), shape, lambda: Image(np.load(path, allow_pickle=False)))
        yield [only] if dtype.kind in NUMERIC else []
        return
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    headers[member.removesuffix(".npy")] = _header(stream)
    yield [
        Candidate((key,), shape, partial(_load_member, path, key, headers), rank_by_shape(shape))
        for key, (shape, dtype) in headers.items()
        if dtype.kind in NUMERIC
    ]


def _load_member(path: Path, name: str, headers: dict[str, Header]) -> Image:
    with np.load(path, allow_pickle=False) as arrays:
        companions = {
            key: arrays[key]
            for key, (shape, dtype) in headers.items()
            if not dtype.hasobject and is_companion(shape, dtype.itemsize)
        }
        return Image(arrays[name], native={"npy": (name, companions)})


def write(path: Path, image: Image, record: Record) -> None:
    if path.suffix.lower() == ".npy":
        with path.open("wb") as file:
            np.save(file, image.data)
        return
    name, companions = image.native.get("npy", ("denoised", {}))
    arrays = {**companions, RECORD_KEY: np.array(record_text(record)), name: image.data}
    # Not `np.savez`, which takes names as keywords and so cannot store one called "file".
    with zipfile.ZipFile(path, "w") as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)
