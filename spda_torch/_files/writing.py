"""Writing a result in any format, and finding out beforehand whether that will work."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from .._detector.warning import warn
from . import formats
from .errors import FormatError
from .formats import Format, format_of, suffix_of
from .image import Image
from .record import Record, storable

_NOTABLE_ROUNDING = 0.05  # Of the mean value.


def check_output(path: Path, dtype: str, image: Image | None = None) -> None:
    """Say so, before any work is done, if `path` cannot hold `dtype` or the shape of `image`."""
    kind = format_of(path)
    if suffix_of(path) in kind.read_only:
        raise FormatError(
            f"{suffix_of(path)} is read but not written: use {kind.results or kind.suffixes[0]}"
        )
    if dtype not in kind.dtypes:
        raise FormatError(
            f"{kind.name.upper()} cannot hold {dtype}: write .tif, or pass --dtype {' or '.join(kind.dtypes)}"
        )
    if image is not None and hasattr(kind.module(), "check"):
        kind.module().check(image, dtype)


def rehearse(path: Path, image: Image, record: Record, dtype: str) -> None:
    """Write zeros in place of the result, so that awkward metadata or a full disk shows before the work."""
    write(path, replace(image, data=np.zeros(image.data.shape, dtype), missing=None), record, dtype)
    _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write(path: Path, image: Image, record: Record, dtype: str = "float32") -> None:
    """Store `image` as `dtype`, with `record` where the format has room for it."""
    check_output(path, dtype, image)
    kind = format_of(path)
    _warn_of_losses(kind, path, image)
    labels = tuple(
        replace(label, name=storable(label.name), unit=storable(label.unit)) for label in image.labels
    )
    image = replace(image, labels=labels, channels=tuple(map(storable, image.channels)))
    if hasattr(image.data, "map_blocks"):
        blocks = image.data.map_blocks(partial(_convert, dtype=dtype), dtype=dtype)
        kind.module().write(path, replace(image, data=blocks), record)
        return
    image = replace(image, data=_convert(image.data, dtype))
    if kind.name in image.native and _written_natively(kind, path, image, record):
        return
    if kind.image_axes:
        image = image.with_image_axes(kind.image_axes)
    kind.module().write(path, replace(image, data=np.ascontiguousarray(image.data), native={}), record)


def _written_natively(kind: Format, path: Path, image: Image, record: Record) -> bool:
    """Try to write with all of the source's metadata, none of which is worth the result."""
    try:
        kind.module().write(path, image, record)
    except (FormatError, MemoryError, ImportError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:  # The disk is at fault, not the metadata.
            raise
        warn(f"the file's own metadata cannot be copied ({error}): left out")
        _remove(path)
        return False
    return True


def _warn_of_losses(kind: Format, path: Path, image: Image) -> None:
    name = suffix_of(path).lstrip(".").upper()
    for part in () if kind.name in image.native else image.only_native:
        warn(f"{name} cannot hold {part}: write the input's format to keep it")
    beyond = image.coordinates_beyond_spacing()
    falling = [
        axis for axis, label in enumerate(image.labels) if (label.step or 0) < 0 and axis not in beyond
    ]
    along = [" and ".join(image.names[axis] or f"axis {axis}" for axis in axes) for axes in (beyond, falling)]
    keeps = set(kind.keeps)
    if kind.name != "tiff" and "T" not in image.letters:
        # ImageJ gives an interval to stacks with no axis of time, which only TIFF can repeat.
        keeps.discard(formats.INTERVAL)
    for part, is_given, subject in (
        (formats.SIZE, image.spacing.keys() - {"T"}, ""),
        (formats.COORDINATES, beyond, f"the coordinates along {along[0]} are"),
        (formats.COORDINATES, falling, f"the falling direction of {along[1]} is"),
        (formats.INTERVAL, "T" in image.spacing and image.data.ndim > 2, ""),
        (formats.CHANNELS, any(image.channels), ""),
        (formats.SIGNAL, image.signal, ""),
    ):
        if is_given and part not in keeps:
            better = next(other for other in formats.FORMATS if part in other.keeps).suffixes[0]
            warn(f"{subject or f'{part} is'} not kept in {name}: write {better}")


def check_fits_in(dtype: str, low: float, high: float) -> None:
    """Refuse values from `low` to `high` if `dtype` is an integer type too narrow for them."""
    if np.dtype(dtype).kind != "f" and not 0 <= np.rint(low) <= np.rint(high) <= np.iinfo(dtype).max:
        raise FormatError(f"{dtype} cannot hold values from {low:g} to {high:g}: choose a wider --dtype")


def _convert(data: np.ndarray, dtype: str) -> np.ndarray:
    if np.dtype(dtype).kind == "f" or data.dtype == dtype or not data.size:
        return np.ascontiguousarray(data, dtype)
    rounded = np.rint(data)
    check_fits_in(dtype, float(rounded.min()), float(rounded.max()))
    if np.abs(rounded - data).mean() > _NOTABLE_ROUNDING * data.mean():
        warn(f"rounding to {dtype} loses much of a result with so few counts: write float32")
    return np.ascontiguousarray(rounded, dtype)
