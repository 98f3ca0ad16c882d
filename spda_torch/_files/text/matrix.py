"""A matrix as text: CSV, TSV or ImageJ's text image, as spreadsheets and EDS software save them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ..._detector.warning import warn
from ..errors import FormatError, check_header
from ..image import Image
from ..reader import Candidate, Options
from ..record import Record
from . import cells, numbers
from .numbers import is_number

MAX_BYTES = 2**28
"""Text takes many times its size in memory to parse."""

# A file with no more columns than this, and more rows, is a spectrum or a list of points.
_TABLE_COLUMNS, _TABLE_ROWS = 4, 16
_RULER_TOLERANCE = 0.1  # Of a step, as coordinates are rounded for print.
_LEAST_TERMS = 3  # So many rows, in so many columns, do not add up to another row by chance.
_LEAST_RUN = 6  # Counts do not rise by exactly one this many times in a row; the numbers of rows do.


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise FormatError(f"is {size:,} bytes of text, past the limit of {MAX_BYTES:,}: export it as TIFF")
    yield [Candidate(("0",), None, partial(_load, path, options.decimal))]


def _load(path: Path, decimal: str | None) -> Image:
    rows, separator = cells.split(path.read_bytes())
    check_header((len(rows), len(rows[0].cells)))
    corner = rows[0].cells[0]
    if not is_number(corner):  # Between a row and a column of coordinates there may be a word.
        rows[0].cells[0] = "nan"
    # Each distinct cell is parsed once: a map of counts has few.
    first_seen = {cell: row.line for row in reversed(rows) for cell in row.cells}
    values, decimal = numbers.parse(first_seen, decimal, separator)
    data = np.array([[values[cell] for cell in row.cells] for row in rows])
    if len(data) > _TABLE_ROWS and data.shape[1] <= _TABLE_COLUMNS:
        raise FormatError(
            f"is a table of {data.shape[1]} columns, such as a spectrum or a list of points, not a matrix of "
            "pixels: export the map with one line for each row of the image"
        )
    data = _without_totals(_without_totals(data, "row").T, "column").T
    pixels = _without_numbering(data)
    if min(pixels.shape) < 2:
        raise FormatError("holds only one row or column of pixels beside its headings: export the whole map")
    if pixels.shape == data.shape:  # The corner is a pixel after all, so a word there is an error.
        numbers.parse({corner: rows[0].line}, decimal, separator)
    if "" in (*first_seen, corner) and np.isnan(pixels).any():
        warn("its empty cells are taken as missing pixels, not as zeros")
    whole = (pixels == pixels.round()).all() and np.abs(pixels).max() <= np.iinfo(np.int32).max
    pixels = np.ascontiguousarray(pixels, np.int32 if whole else None)
    return Image(pixels, native={"text": (separator, decimal)})


def _without_totals(data: np.ndarray, name: str) -> np.ndarray:
    """Drop a last or first row that holds the sums of the others, beside any numbers of rows and columns."""
    for place, others in ((-1, data[:-1]), (-1, data[1:-1]), (0, data[1:])):
        if (np.nan_to_num(others) != 0).any(1).sum() < _LEAST_TERMS:
            continue
        sums = np.nansum(others, 0)
        # Decimals are rounded for print.
        agree = np.isclose(data[place], sums, rtol=1e-3 if (others % 1 > 0).any() else 0, atol=0)
        if agree[1:-1].all() and np.count_nonzero(sums[agree]) >= _LEAST_TERMS:
            end = "last" if place else "first"
            warn(f"its {end} {name} holds the totals of the others: left out")
            return np.delete(data, place, 0)
    return data


def _is_numbering(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] % 1 == 0 and bool((np.diff(values) == 1).all())


def _is_ruler(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return (
        len(values) > 1 and bool(steps[0]) and bool(np.allclose(steps, steps.mean(), rtol=_RULER_TOLERANCE))
    )


def _without_numbering(data: np.ndarray) -> np.ndarray:
    """Drop a first row and a first column that hold the numbers, or coordinates, of the others."""
    if np.isnan(data[0, 0]) and _is_ruler(data[0, 1:]) and _is_ruler(data[1:, 0]):
        return data[1:, 1:]
    for name in ("row", "column"):
        first = data[0] if _is_numbering(data[0]) else data[0, 1:]  # The corner may hold anything.
        if len(first) >= _LEAST_RUN and _is_numbering(first) and not _is_ruler(data[1, -len(first) :]):
            warn(f"its first {name} counts up by one, so it is left out as a heading")
            data = data[1:]
        data = data.T
    return data


def check(image: Image, dtype: str) -> None:
    if image.data.ndim > 2:
        raise FormatError(f"a text matrix cannot hold a stack of shape {image.data.shape}: write .tif")


def write(path: Path, image: Image, record: Record) -> None:
    separator, decimal = image.native.get("text", (None, "."))
    suffix = path.suffix.lower()
    if suffix == ".tsv" or (suffix == ".txt" and separator is None):
        separator = "\t"
    elif suffix == ".csv" and separator != ";":
        separator = ","
    if separator == decimal:
        separator = ";"
    with path.open("w", encoding="ascii") as file:
        for row in image.data:
            # NumPy prints the fewest digits that read back as the same number.
            file.write(separator.join(map(str, row)).replace(".", decimal) + "\n")
