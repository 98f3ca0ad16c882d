"""Writing a file, or a Zarr store, whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .formats import is_store


def check_free(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse to write `path` if it is one of `inputs`, or exists and `overwrite` was not asked for."""
    if not path.exists():
        return
    if path.is_dir() and not is_store(path):
        raise IsADirectoryError(f"{path} is a folder: name a file with -o")
    if any(source.exists() and path.samefile(source) for source in inputs):
        raise FileExistsError(f"{path} is an input, which is never overwritten: choose another with -o")
    if not overwrite:
        raise FileExistsError(f"{path} exists: pass --overwrite to replace it, or choose another with -o")


@contextmanager
def atomic_write(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block ends without an exception."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Beside the target, as a rename is atomic only within one file system. A folder, so that the file gets
    # ordinary permissions and keeps its name, which gzip stores.
    with tempfile.TemporaryDirectory(prefix=".spda-", dir=path.parent) as folder:
        # Libraries pick a compression, or append their own extension, by lower-case suffix.
        scratch = Path(folder) / (path.stem + path.suffix.lower())
        yield scratch
        if scratch.is_file():
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        check_free(path, overwrite)
        if scratch.is_dir() and path.exists():
            _swap(scratch, path)
        else:
            scratch.replace(path)


def _swap(scratch: Path, path: Path) -> None:
    """A folder cannot be renamed over another, so the old one goes to where the scratch is removed."""
    old = scratch.with_name(f"{scratch.name}.old")
    try:
        path.replace(old)
        scratch.replace(path)
    finally:
        if not path.exists():
            old.replace(path)
