"""Random matrices in random dress: the text reader gives the right one, or refuses clearly."""

import os
import warnings
from pathlib import Path

import numpy as np
import pytest

from spda_torch import _files as formats
from spda_torch._files import FormatError

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore")]
EXAMPLES = 10 * int(os.environ.get("SPDA_EXAMPLES", 20))
TITLES = [
    "Fe Ka",
    "Map 3 of 7",
    "# 1 2 3",
    "Date{0}2024-01-02",
    "Pixel size{0}0.5{0}um",
    "",
    "Total counts{0}81",
]


def dressed(random):
    """A matrix, its cells with headings, labels and totals, and their separator."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    height, width = random.integers(7, 14, 2)
    values = random.poisson(pick(0.3, 3, 40, 3000), (height, width)) / pick(1, 1, 4)
    separator = pick(",", ";", "\t", " ", "|")
    decimal = "." if separator == "," else pick(".", ",")
    form = pick("g", ".2f", ".6e") if (values % 1).any() else pick(".0f", ".0f", ".1f", ".6e")
    shown, row_totals, column_totals = values, pick(0, 0, 1), pick(0, 0, 1)
    shown = np.column_stack([shown, shown.sum(1)]) if column_totals else shown
    shown = np.vstack([shown, shown.sum(0)]) if row_totals else shown
    rows = [[format(value, form.replace("g", ".9g")).replace(".", decimal) for value in row] for row in shown]
    start, word = pick(0, 1, 100), pick("Total", "SUM", "Summe")
    if labels := pick("", "", "{}", "r{}"):
        names = [labels.format(start + row) for row in range(height)] + [word] * row_totals
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    if heading := pick("", "", "{}", "X{}"):
        corner = [pick("y/x", "" if separator != " " else "row")] if labels else []
        rows.insert(0, [*corner, *(heading.format(start + n) for n in range(width)), *[word] * column_totals])
    quote, margin = pick("{}", "{}", '"{}"'), pick([], [], [""])
    lines = [separator.join(map(quote.format, row)) + separator * len(margin) for row in rows]
    before, after = ([pick(*TITLES).format(separator) for _ in range(pick(0, 0, 1, 3))] for _ in range(2))
    return values, [*before, *lines, *after], (len(before) + bool(heading), height), separator


def read(lines, random):
    ending, encoding = (
        random.choice(each) for each in (["\n", "\r\n", "\r"], ["utf-8", "utf-8-sig", "utf-16"])
    )
    Path("a.csv").write_bytes(ending.join(lines).encode(encoding))
    return formats.read(Path("a.csv")).data


def test_a_sound_file_gives_its_matrix():
    for seed in range(EXAMPLES):
        random = np.random.default_rng(seed)
        values, lines, *_ = dressed(random)
        np.testing.assert_array_equal(read(lines, random), values, "\n".join([f"seed {seed}", *lines]))


def test_a_damaged_row_is_refused_and_never_dropped_or_shifted():
    for seed in range(EXAMPLES):
        random = np.random.default_rng(seed)
        _, lines, (first, height), separator = dressed(random)
        row = first + random.choice([0, height - 1, random.integers(height)])
        cells = lines[row].rstrip(separator).split(separator)
        slip = random.choice(["x", "1..2", "#REF!", "1e999", "--", "3 cps"])
        place = random.integers(1, len(cells) - 1)
        cut = [cells[:-2], [*cells, "1"], [*cells[:place], slip, *cells[place + 1 :]], cells[:3]]
        lines[row] = separator.join(cut[random.integers(len(cut))])
        with pytest.raises(FormatError, match=r"line \d+"):
            read(lines, random)
            pytest.fail("\n".join([f"seed {seed}, line {row + 1}", *lines]))


def test_any_bytes_give_finite_numbers_or_a_refusal_that_is_no_accident():
    for seed in range(EXAMPLES):
        random = np.random.default_rng(seed)
        raw = bytearray("\n".join(dressed(random)[1]).encode())
        for place in random.integers(len(raw), size=random.choice([1, 5, 200])):
            raw[place] = random.choice(list(b'\0\n\t ,;."#e-19\xff'))
        Path("a.csv").write_bytes(raw[: random.choice([len(raw), random.integers(1, len(raw))])])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                data = formats.read(Path("a.csv")).data
        except FormatError as error:
            assert error.__cause__ is None, f"seed {seed}"
        else:
            assert data.ndim == 2 and min(data.shape) > 1 and not np.isinf(data).any(), f"seed {seed}"
