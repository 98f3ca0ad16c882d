"""A matrix as text: CSV, TSV or ImageJ's text image, as spreadsheets and EDS software save them."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spda_torch._files import text_numbers
from spda_torch._files.errors import FormatError, check_header
from spda_torch._files.image import Image
from spda_torch._files.reader import Candidate, Options
from spda_torch._files.record import Record
from spda_torch._files.text_numbers import is_absent, is_number

MAX_BYTES = 2**28
"""Text takes many times its size in memory to parse."""

# UTF-32 first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_SEPARATORS = ("\t", ";", "|", ",", " ")  # Where two fit equally well, the earlier is taken.
# A spreadsheet's errors begin with the same sign, and must not cost the image a row.
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[\t;,|])")
_SAMPLE = 40  # Lines, spread through the file, on which separators are tried.
_TABLE_WIDTH = 4  # A long file with no more columns than this is a spectrum or a list of points.
_LEAST_RUN = 6  # Counts do not rise by exactly one this many times in a row; the numbers of rows do.


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells))


@contextmanager
def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise FormatError(f"is {size:,} bytes of text, past the limit of {MAX_BYTES:,}: export it as TIFF")
    yield [Candidate(("0",), None, partial(_load, path, options.decimal))]


def _load(path: Path, decimal: str | None) -> Image:
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\r\n|\r\n|\r|\n", _decode(path.read_bytes())), 1)
        if line.strip() and not _COMMENT.match(line)
    ]
    sample = [line for _, line in lines[:: max(1, len(lines) // _SAMPLE)]]
    separator = max(_SEPARATORS, key=lambda mark: sum(_fit(line, mark) for line in sample))
    rows = _matrix([Row(number, _split(line, separator)) for number, line in lines])
    check_header((len(rows), len(rows[0].cells)))
    corner = rows[0].cells[0]
    if not is_number(corner):  # Between a row and a column of coordinates there may be a word.
        rows[0].cells[0] = "nan"
    # Each distinct cell is parsed once: a map of counts has few.
    first_seen = {cell: row.line for row in reversed(rows) for cell in row.cells}
    values, decimal = text_numbers.parse(first_seen, decimal, separator)
    data = np.array([[values[cell] for cell in row.cells] for row in rows])
    if len(data) > _TABLE_WIDTH**2 and data.shape[1] <= _TABLE_WIDTH:
        raise FormatError(
            f"is a table of {data.shape[1]} columns, such as a spectrum or a list of points, not a matrix of "
            "pixels: export the map with one line for each row of the image"
        )
    pixels = _without_numbering(data)
    if pixels.shape == data.shape:
        text_numbers.parse(
            {corner: rows[0].line}, decimal, separator
        )  # It is a pixel, so it must be a number.
    data = pixels
    if "" in (*first_seen, corner) and np.isnan(data).any():
        warnings.warn("its empty cells are taken as missing pixels, not as zeros", stacklevel=2)
    whole = (data == data.round()).all() and np.abs(data).max() < 2**31
    return Image(
        np.ascontiguousarray(data, np.int32 if whole else None), native={"text": (separator, decimal)}
    )


def _decode(raw: bytes) -> str:
    encoding = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw.count(0) > len(raw) // 4:  # UTF-16 without its mark.
        encoding = "utf-16-be" if raw[0::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise
        text = raw.decode("latin-1")  # Code pages differ only in the titles, which are not kept.
    text = text.rstrip("\x00\x1a")  # Padding, and the end-of-file mark of DOS.
    if "\x00" in text:
        raise FormatError("is not text, as its extension says: rename it, or export it again")
    # This turns full-width digits and no-break spaces into plain ones.
    return unicodedata.normalize("NFKC", text).translate(
        {0x2212: "-", 0x2019: "'", 0xFEFF: None, 0x200B: None}
    )


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _fit(line: str, separator: str) -> int:
    """1 if `separator` cuts `line` into numbers, else 0."""
    try:
        cells = list(filter(None, _split(line, separator)))
    except csv.Error:  # One cell as long as the whole line.
        return 0
    # Cut at its commas, "1,5 100,5" would pass for three numbers, the second with its thousands apart.
    numbers = [
        is_number(cell) and not (separator == "," and " " in cell and '"' not in line) for cell in cells
    ]
    return int(sum(numbers) >= max(2, len(cells) - 1) or (len(cells) > 4 and np.mean(numbers) > 0.8))


def _matrix(rows: list[Row]) -> list[Row]:
    """The rows of numbers, without titles, notes, labels and empty margins."""
    rows = [row for row in rows if any(row.cells)]
    counts = [row.numbers + sum(bool(cell) and is_absent(cell) for cell in row.cells) for row in rows]
    usual = Counter(count for count in counts if count > 1).most_common(1)
    # A row with a slip in it is no title: it stays, to be named in an error.
    places = [
        place
        for place, (row, count) in enumerate(zip(rows, counts, strict=True))
        if usual and (count > usual[0][0] / 2 or count == sum(map(bool, row.cells)))
    ]
    if len(places) < 2:
        raise FormatError(
            "holds no matrix of numbers: export one line for each row of the image, with tabs, commas, "
            "semicolons or spaces between the pixels"
        )
    rows = rows[places[0] : places[-1] + 1]
    if all(row.cells[0] and not is_number(row.cells[0]) and not is_absent(row.cells[0]) for row in rows[1:]):
        rows = [Row(row.line, row.cells[1:]) for row in rows]  # Each row has a label.
    filled = [[place for place, cell in enumerate(row.cells) if cell] or [0] for row in rows]
    start = min(places[0] for places in filled)
    stop = Counter(places[-1] + 1 for places in filled).most_common(1)[0][0]
    for row, places in zip(rows, filled, strict=True):
        if len(row.cells) < stop or places[-1] >= stop:
            raise FormatError(
                f"line {row.line} has {places[-1] + 1 - start} cells ({' '.join(row.cells)[:30].strip()!r}), "
                f"where most have {stop - start}: a file must hold one matrix, with rows of equal length"
            )
    return [Row(row.line, row.cells[start:stop]) for row in rows]


def _is_numbering(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_ruler(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(values) > 1 and bool(steps[0]) and bool(np.allclose(steps, steps.mean(), rtol=0.1))


def _without_numbering(data: np.ndarray) -> np.ndarray:
    """Drop a first row and a first column that hold the numbers, or coordinates, of the others."""
    if np.isnan(data[0, 0]) and _is_ruler(data[0, 1:]) and _is_ruler(data[1:, 0]):
        return data[1:, 1:]
    for name in ("row", "column"):
        first = data[0] if _is_numbering(data[0]) else data[0, 1:]  # The corner may hold anything.
        if len(first) >= _LEAST_RUN and _is_numbering(first) and not _is_ruler(data[1, -len(first) :]):
            warnings.warn(f"its first {name} counts up by one, so it is left out as a heading", stacklevel=2)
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
