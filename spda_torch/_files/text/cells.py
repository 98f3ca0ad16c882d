"""Cutting a text file into the cells of its matrix, whatever its encoding, separator and titles."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from ..._detector.warning import warn
from ..errors import FormatError
from .numbers import is_absent, is_number

# UTF-32 first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_SEPARATORS = ("\t", ";", "|", ",", " ")  # Where two fit equally well, the earlier is taken.
# A spreadsheet's errors begin with the same sign, and must not cost the image a row.
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[\t;,|])")
_SUMMARY = re.compile(
    r"((grand|row|col|column)[ _]?)?(total[es]?|sums?|summe|somme|suma|gesamt\w*|[\u03a3\u2211]|all|means?"
    r"|average|avg|median|min|max|std|stdev|sd)\b|grand$",
    re.IGNORECASE,
)
_SAMPLE = 40  # Lines, spread through the file, on which separators are tried.
_MOSTLY = 0.8  # A line is one of numbers if more than this share of its cells are.
_LOOKALIKES = {
    ord("\N{MINUS SIGN}"): "-",
    ord("\N{RIGHT SINGLE QUOTATION MARK}"): "'",
    ord("\N{ZERO WIDTH NO-BREAK SPACE}"): None,
    ord("\N{ZERO WIDTH SPACE}"): None,
}


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def pixels(self) -> int:
        """How many cells hold a number, or a word for a missing one."""
        return sum(is_number(cell) or is_absent(cell) for cell in self.cells if cell)

    @property
    def width(self) -> int:
        """How many cells there are up to the last that is not empty."""
        return max((place for place, cell in enumerate(self.cells, 1) if cell), default=0)

    @property
    def pattern(self) -> str:
        """Its label, whatever the number in it."""
        return re.sub(r"\d+", "0", self.cells[0])

    @property
    def has_label(self) -> bool:
        return not (is_number(self.cells[0]) or is_absent(self.cells[0]))


def split(raw: bytes) -> tuple[list[Row], str]:
    """The rows of the matrix, without titles, notes, labels and empty margins, and their separator."""
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\r\n|\r\n|\r|\n", _decode(raw)), 1)
        if line.strip() and not _COMMENT.match(line)
    ]
    sample = [line for _, line in lines[:: max(1, len(lines) // _SAMPLE)]]
    separator = max(_SEPARATORS, key=lambda mark: sum(_gives_numbers(line, mark) for line in sample))
    every = [row for number, line in lines if any((row := Row(number, _cells(line, separator))).cells)]
    rows = _without_titles([row for row in every if not _is_summary(row)])
    rows = _without_summary_columns(rows, [row for row in every if row.line <= rows[0].line][-2:])
    if all(row.has_label for row in rows[1:]):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    return _without_margins(rows), separator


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
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _gives_numbers(line: str, separator: str) -> bool:
    """Whether `separator` cuts `line` into numbers, but for a label or a few slips."""
    try:
        cells = list(filter(None, _cells(line, separator)))
    except csv.Error:  # One cell as long as the whole line.
        return False
    # Cut at its commas, "1,5 100,5" would pass for three numbers, the second with its thousands apart.
    spaces_separate = separator == "," and '"' not in line
    numbers = sum(is_number(cell) and not (spaces_separate and " " in cell) for cell in cells)
    return numbers >= max(2, len(cells) - 1) or numbers > max(1, _MOSTLY * len(cells))


def _is_summary(row: Row) -> bool:
    """Whether `row` is labelled as the totals, or the like, of the columns."""
    label = next(filter(None, row.cells))
    if found := bool(_SUMMARY.match(label)) and row.pixels > max(1, len(row.cells) / 2):
        warn(f"line {row.line} is labelled {label!r}, so it is left out as totals")
    return found


def _without_summary_columns(rows: list[Row], headings: list[Row]) -> list[Row]:
    """Drop the columns that one of the possible `headings` calls totals, or the like."""
    width = Counter(row.width for row in rows).most_common(1)[0][0]
    for heading in headings:
        lacking = width - heading.width  # R writes no heading over the labels of the rows.
        named = {place + lacking: cell for place, cell in enumerate(heading.cells) if _SUMMARY.match(cell)}
        if named and lacking in (0, 1):
            warn(f"the column headed {named[max(named)]!r} is left out as totals")
            kept = ([cell for place, cell in enumerate(row.cells) if place not in named] for row in rows)
            return [Row(row.line, cells or [""]) for row, cells in zip(rows, kept, strict=True)]
    return rows


def _without_titles(rows: list[Row]) -> list[Row]:
    """From the first row of pixels to the last."""
    counts = [row.pixels for row in rows]
    usual = Counter(count for count in counts if count > 1).most_common(1)
    # A row with a slip in it is no title, nor is one that breaks off: it stays, to be named in an error.
    full = [bool(usual) and count > usual[0][0] / 2 for count in counts]
    labels = {row.pattern for row, is_full in zip(rows, full, strict=True) if is_full and row.has_label}
    places = [
        place
        for place, (row, count) in enumerate(zip(rows, counts, strict=True))
        if full[place] or (usual and count == sum(map(bool, row.cells))) or (count and row.pattern in labels)
    ]
    if len(places) < 2:
        raise FormatError(
            "holds no matrix of numbers: export one line for each row of the image, with tabs, commas, "
            "semicolons or spaces between the pixels"
        )
    return rows[places[0] : places[-1] + 1]


def _without_margins(rows: list[Row]) -> list[Row]:
    """Drop the empty columns on either side, and refuse rows of unequal length."""
    start = min(next((place for place, cell in enumerate(row.cells) if cell), 0) for row in rows)
    stop = Counter(row.width for row in rows).most_common(1)[0][0]
    for row in rows:
        if len(row.cells) < stop or row.width > stop:
            raise FormatError(
                f"line {row.line} has {row.width - start} cells ({' '.join(row.cells)[:30].strip()!r}), "
                f"where most have {stop - start}: a file must hold one matrix, with rows of equal length"
            )
    return [Row(row.line, row.cells[start:stop]) for row in rows]
