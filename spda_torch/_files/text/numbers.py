"""Numbers as spreadsheets write them, with either decimal mark and with or without thousands set apart."""

import math
import re
from functools import lru_cache

from ..errors import FormatError

_ABSENT = ("", "nan", "-nan", "na", "n/a", "#n/a", "null")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@lru_cache(maxsize=2**16)
def _marks(cell: str) -> frozenset[str]:
    """The decimal marks under which `cell` is a number."""
    return frozenset(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def is_absent(cell: str) -> bool:
    return cell.lower() in _ABSENT


def parse(cells: dict[str, int], decimal: str | None, separator: str) -> tuple[dict[str, float], str]:
    """The value of each of `cells`, which map to their lines, and the decimal mark that was used."""
    numbers = {
        cell: line for cell, line in sorted(cells.items(), key=lambda item: item[1]) if not is_absent(cell)
    }
    decimal = decimal or _decimal_mark(numbers, separator)
    for cell, line in numbers.items():
        if decimal not in _marks(cell):
            reading = f" with {decimal!r} as the decimal mark" if is_number(cell) else ""
            raise FormatError(
                f"line {line} holds {cell[:30]!r}, which is not a number{reading}: correct or remove it"
            )
    plain = {ord(mark): None for mark in ".,' "} | {ord(decimal): "."}
    values = {cell: float(cell.translate(plain)) if cell in numbers else math.nan for cell in cells}
    for cell in numbers:
        if math.isinf(values[cell]):
            raise FormatError(f"line {numbers[cell]} holds {cell[:30]!r}, which is too large: correct it")
    return values, decimal


def _decimal_mark(numbers: dict[str, int], separator: str) -> str:
    for cell in numbers:
        if len(marks := _marks(cell)) == 1:
            return min(marks)
    # What is left is 1,234 or 1.234, which may be a thousand times apart.
    doubtful = [cell for cell in numbers if is_number(cell) and re.search("[.,]", cell)]
    # Commas between cells go with decimal points, and so do three decimals on every cell, as ImageJ writes.
    fixed = separator != ";" and len(doubtful) == len(numbers)
    if not doubtful or (all("." in cell for cell in doubtful) and (separator == "," or fixed)):
        return "."
    raise FormatError(
        f"line {numbers[doubtful[0]]} holds {doubtful[0]!r}, which may be in decimals or thousands: "
        "pass --decimal point or --decimal comma to name the file's decimal mark"
    )
