"""Workbooks as people lay them out."""

from datetime import date, datetime

import pytest
from openpyxl.styles import Font
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from polars.testing import assert_frame_equal

from tests.support.files import TRIAL, by_name, grid, stored, warned, workbook, written, xls, xlsx
from tests.support.reading import read
from tests.support.server import problem

CLEAN = grid(TRIAL)
LAYOUTS = {
    "title": ([["Trial 7"], [], *CLEAN], 3),
    "margins": ([[], [], *([None, None, *row] for row in CLEAN), [], [None, None, "By JS"]], 3),
    "facts above": ([["Site", "Leeds", "UK"], ["Cut", "final", "v2"], *CLEAN], 3),
    "groups of columns": ([["Subject", "Baseline", None, "Later"], *CLEAN], 2),
    "summaries": ([*CLEAN, [], ["Mean", 0.95, None, 366550], ["SD", 0.8, None, 7e5]], 1),
    "numbers as text": ([CLEAN[0], ["001", "1,62", *CLEAN[1][2:]], *CLEAN[2:]], 1),
    "dates as text": ([CLEAN[0], [*CLEAN[1][:4], "13 Jan 2020"], *CLEAN[2:]], 1),
}


@pytest.mark.parametrize("write", [xlsx, xls])
@pytest.mark.parametrize(("rows", "header"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_layout_reads_as_the_clean_sheet(embedded, write, rows, header):
    dataset = embedded.api.upload(write(Data=rows))
    assert (dataset["source"]["sheet"], dataset["source"]["header"]) == ("Data", header)
    assert ("skipped_lines" in warned(dataset)) == (len(rows) > len(CLEAN))
    assert_frame_equal(stored(embedded, dataset), TRIAL, check_exact=True)


@pytest.mark.parametrize("write", [xlsx, xls])
def test_sheets_are_listed_and_chosen(api, write):
    content = write(Notes=[["Read me"]], Blank=[], Data=CLEAN, Later=CLEAN)
    for options, words in [
        ({}, "sheets 'Notes', 'Data', 'Later'. Name one with `sheet`"),
        ({"sheet": "data"}, "no sheet 'data'"),
        ({"sheet": "Blank"}, "is empty"),
    ]:
        answer = problem(api.post("/v1/datasets", content=content, params=options), 422)
        assert words in answer["detail"]
        assert answer["errors"][0]["loc"] == ["query", "sheet"]
    assert api.upload(content, sheet="Data")["rows"] == 4
    assert api.upload(content, sheet="Data", header=2)["columns"][0]["name"] == "001"
    assert api.upload(write(Data=CLEAN, Sheet2=[], Sheet3=[]))["rows"] == 4


NOTES = {
    "prose": [["Exported for the interim look."], [], ["Ask the data manager before sharing."]],
    "facts": [["Study", "Trial 7"], ["Cut", date(2020, 3, 1)], ["Status", "final"], ["Sites", 4]],
    "columns": [["Variable", "Meaning", "Least"], ["id", "Subject", 1], ["age", "Years", 18]],
}


@pytest.mark.parametrize("write", [xlsx, xls])
@pytest.mark.parametrize("notes", NOTES.values(), ids=NOTES)
def test_one_table_beside_notes_needs_no_sheet(write, notes):
    table = read(write(Sheet1=notes, Sheet2=CLEAN))
    assert_frame_equal(table.frame, TRIAL, check_exact=True)
    assert "'Sheet1' looks like notes" in table.said["skipped_sheets"]


def test_hidden_sheets_and_far_formatting_are_passed_over(api):
    book = workbook(Data=CLEAN, Lists=[["yes"], ["no"]])
    book["Lists"].sheet_state = "hidden"
    book["Data"]["XFD1048576"].font = Font(bold=True)
    assert api.upload(written(book.save))["rows"] == 4


def test_a_cell_merged_down_several_rows_is_in_each(embedded):
    book = workbook(Data=[[None, "arm", "y"], [None, "A", 1], [None, None, 2], [None, "B", 3]])
    book["Data"].merge_cells("B2:B3")
    dataset = embedded.api.upload(written(book.save))
    assert stored(embedded, dataset).rows() == [("A", 1), ("A", 2), ("B", 3)]


def test_stored_types_come_through(embedded):
    rows = [
        ["flag", "seen", "day", "dose", 1.5],
        [True, datetime(2020, 1, 2, 3, 4, 5), date(2020, 1, 2), 0.5, 1e-7],
        [False, datetime(2020, 1, 3), date(2020, 1, 3), "high", 2e20],
    ]
    book = workbook(Data=rows)
    book.epoch = CALENDAR_MAC_1904
    frame = stored(embedded, embedded.api.upload(written(book.save), header=1, decimal=","))
    assert frame.columns == ["flag", "seen", "day", "dose", "1.5"]
    assert frame.rows() == [(*rows[1][:3], "0.5", 1e-7), tuple(rows[2])]


def test_strays_errors_and_swapped_dates_are_named(api):
    rows = [
        ["crp", "ratio", "seen"],
        *([k + 0.5, k / 2, date(2020, 1 + k % 12, 2)] for k in range(20)),
    ]
    dataset = api.upload(xlsx(Data=[*rows, ["<0.1", "#DIV/0!", "13/02/2020"]]))
    assert "'<0.1' in row 21" in by_name(dataset)["crp"]["problem"]
    assert "'B22'" in warned(dataset)["error_cells"]
    assert "'seen'" in warned(dataset)["mixed_dates"]
    assert by_name(dataset)["ratio"].items() >= {"missing": 1, "max": 9.5}.items()


def test_text_that_could_be_either_number_is_refused(api):
    content = xlsx(Data=[["v"], [2.5], ["1,234"], [3.5]])
    assert "decimal=" in problem(api.post("/v1/datasets", content=content), 422)["detail"]
    assert api.upload(content, decimal=".")["columns"][0]["max"] == 1234


def test_a_formula_with_no_result_is_not_read_as_missing(api):
    content = xlsx(Data=[["a", "b"], [1, 2], [2, "=A3*2"]])
    assert "Cell B3" in problem(api.post("/v1/datasets", content=content), 422)["detail"]
