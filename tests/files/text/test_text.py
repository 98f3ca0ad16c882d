"""Text matrices, as spreadsheets and EDS software write them."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

from spda_torch import _files as formats
from spda_torch._files import FormatError, Options
from spda_torch._files.text import matrix as text


def joined(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def read(content, encoding="utf-8", **options):
    Path("a.csv").write_bytes(content.encode(encoding))
    return formats.read(Path("a.csv"), options=Options(**options)).data


pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("error:.*counts up")]


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", " ", "   ", "|"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_titles_notes_and_empty_rows_are_passed_over(counts, separator, encoding):
    titles = [["Fe Ka, 20 kV"], ["Pixel size (µm)", 0.5], [""] * 13, [f"X{index}" for index in range(13)]]
    rows = [[*row, ""] for row in counts]
    content = "# map 7\n" + joined([*titles, *rows[:4], [], *rows[4:], [], ["End of data"]], separator)
    np.testing.assert_array_equal(read(content.replace("\n", "\r\n"), encoding), counts)


@pytest.mark.parametrize(
    ("separator", "spell"),
    [
        (";", lambda value: f"{value:.2f}".replace(".", ",")),
        (" ", lambda value: f"{value:.2f}".replace(".", ",")),
        ("\t", lambda value: f"{value:,.2f}".translate(str.maketrans(",.", ".,"))),
        (";", lambda value: f"{value:_.2f}".replace("_", "\u00a0")),
        (",", lambda value: f'"{value:,.2f}"'),
        (",", lambda value: f'"{value:.2f}"'.replace(".", ",")),
        ("\t", lambda value: f"{value:.3f}"),
        (",", lambda value: f"{value:+.6E}"),
    ],
)
def test_numbers_in_any_locale(counts, separator, spell):
    values = counts * 300.25
    np.testing.assert_array_equal(read(joined([map(spell, row) for row in values], separator)), values)


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_that_may_be_decimals_or_thousands_is_asked_about(mark):
    content = f"12;7\n9;1{mark}250\n"
    with pytest.raises(FormatError, match=rf"line 2 holds '1{mark}250'.*--decimal"):
        read(content)
    assert read(content, decimal=mark)[1, 1] == 1.25
    assert read(content, decimal=".,".replace(mark, ""))[1, 1] == 1250


def numbered(counts):
    return [[index + 1, *row] for index, row in enumerate(counts)]


@pytest.mark.parametrize("heading", [["", *range(13)], ["y\\x", *np.arange(13) / 2]])
def test_coordinates_along_the_top_and_the_side_are_not_pixels(counts, heading):
    np.testing.assert_array_equal(read(joined([heading, *numbered(counts)])), counts)


def test_the_row_numbers_of_an_imagej_table_are_not_pixels(counts):
    heading = [" ", *(f"X{index}" for index in range(13))]
    with pytest.warns(UserWarning, match="first column counts up"):
        np.testing.assert_array_equal(read(joined([heading, *numbered(counts)])), counts)


def test_the_numbers_of_columns_are_not_pixels(counts):
    with pytest.warns(UserWarning, match="first row counts up"):
        np.testing.assert_array_equal(read(joined([range(13), *counts])), counts)


def test_the_labels_of_rows_are_not_pixels(counts):
    rows = [[f"Y{index}", *row] for index, row in enumerate(counts)]
    np.testing.assert_array_equal(read(joined(rows)), counts)


def test_a_ramp_is_not_taken_for_numbering():
    ramp = np.arange(80).reshape(8, 10)
    np.testing.assert_array_equal(read(joined(ramp)), ramp)


@pytest.mark.parametrize("cell", ["NaN", "#N/A", ""])
@pytest.mark.parametrize("place", [(0, 0), (4, 5), (10, 12)])
def test_an_absent_value_is_a_missing_pixel(counts, cell, place):
    rows, expected = counts.astype(object), counts.astype(float)
    rows[place], expected[place] = cell, np.nan
    with nullcontext() if cell else pytest.warns(UserWarning, match="empty cells are taken as missing"):
        np.testing.assert_array_equal(read(joined(rows)), expected)


@pytest.mark.parametrize("cell", ["#DIV/0!", "l2", "inf"])
@pytest.mark.parametrize("place", [(0, 0), (4, 5), (10, 0), (10, 12)])
def test_a_slip_is_named_and_never_costs_a_row(counts, cell, place):
    rows = counts.astype(object)
    rows[place] = cell
    with pytest.raises(FormatError, match=f"line {place[0] + 1} holds '{cell}'"):
        read(joined(rows))


def test_what_is_not_one_matrix_is_refused(counts):
    points = [(*place, value) for place, value in np.ndenumerate(counts)]
    for content, message in (
        (joined(counts)[:-9], "line 11 has"),
        (joined([*counts, ["Map 2"], *counts]), "line 12 has 1 cells .'Map 2'"),
        (joined([("keV", "counts"), *enumerate(counts.flat)]), "table of 2 columns"),
        (joined([("x", "y", "n"), *points]), "table of 3 columns"),
        ("Notes on the sample.\nIt was cold.\n", "no matrix of numbers"),
        ("II*\0" + joined(counts), "is not text"),
    ):
        with pytest.raises(FormatError, match=message):
            read(content)


def test_a_file_past_the_limit_for_text_is_refused(counts, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 99)
    with pytest.raises(FormatError, match="past the limit"):
        read(joined(counts))


def test_the_result_is_written_as_the_input_was(rewrite):
    Path("a.csv").write_text("0,5;1\n2;3,25\n")
    assert rewrite("a.csv", "b.csv").read_text() == "0,5;1,0\n2,0;3,25\n"
    assert rewrite("a.csv", "b.tsv").read_text() == "0,5\t1,0\n2,0\t3,25\n"


@pytest.mark.parametrize("target", ["b.txt", "b.csv", "b.tsv"])
def test_a_decimal_comma_is_never_the_separator_too(rewrite, target):
    Path("a.txt").write_text('"0,5","1,5"\n"2,5","3,25"\n')
    assert formats.read(rewrite("a.txt", target)).data.tolist() == [[0.5, 1.5], [2.5, 3.25]]


@pytest.mark.usefixtures("calls")
def test_a_folder_of_nothing_but_text_maps_is_read(spda, counts):
    for element in ("Fe", "Ni"):
        np.savetxt(f"{element}.txt", counts, "%d", "\t")
    assert len(spda("denoise", ".").out) == 2
    np.testing.assert_array_equal(np.loadtxt("Ni_denoised.txt"), counts + np.arange(11)[:, None])
