"""Files as people save them give the same dataset as a clean one, or a message that says why."""

import csv
import io
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.server import problem

HEADER = ["id", "größe", "arm", "income", "day"]
ROWS = [
    ["001", "1.62", "Plácebo", "1200", "2020-01-13"],
    ["002", "1.8", "Drug", "35000", "2020-02-01"],
    ["003", "", "Drug", "800", "2020-03-02"],
    ["004", "1.755", "Plácebo", "1500000", ""],
]


def write(rows=ROWS, header=HEADER, **dialect):
    sink = io.StringIO()
    csv.writer(sink, **{"lineterminator": "\n"} | dialect).writerows([header, *rows])
    return sink.getvalue()


def changed(column, change):
    return [
        [change(cell) if k == column and cell else cell for k, cell in enumerate(row)]
        for row in ROWS
    ]


CLEAN = write()
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("á", "a\u0301"),
    "crlf": write(lineterminator="\r\n"),
    "cr": write(lineterminator="\r"),
    "tabs": write(delimiter="\t"),
    "bars": write(delimiter="|"),
    "all quoted": write(quoting=csv.QUOTE_ALL),
    "european": write(changed(1, lambda cell: cell.replace(".", ",")), delimiter=";"),
    "declared separator": "sep=;\n" + write(delimiter=";"),
    "thousands": write(changed(3, lambda cell: f"{int(cell):,}")),
    "title": "Trial 7, final\n\n" + CLEAN,
    "padded title": "Trial 7,,,,\n,,,,\n" + CLEAN,
    "footnote": CLEAN + "\nSource: the clinic\n",
    "total": CLEAN + "Total,,,1537000,\n",
    "empty rows": CLEAN.replace("\n002", "\n\n,,,,\n002"),
    "empty columns": write([["", *row, ""] for row in ROWS], ["", *HEADER, ""]),
    "units row": write([["", "m", "", "EUR", ""], *ROWS]),
    "one unit": write([["", "-", "", "$", ""], *ROWS]),
    "facts above": "Site,Leeds,UK\n" + CLEAN,
    "summaries": CLEAN + "Mean,1.725,,384250,\nSD,0.09,,744000,\n",
    "markdown fence": f"```csv\n{CLEAN}```\n",
    "short years": write(changed(4, lambda cell: ".".join(cell[2:].split("-")[::-1]))),
    "sas timestamps": write(changed(4, lambda cell: f"{date.fromisoformat(cell):%d%b%Y}:00:00:00")),
    "full-width digits": CLEAN.replace("35000", "\uff13\uff15000"),
    "padding": CLEAN.replace(",", " , "),
    "words for missing": write([[cell or "N/A" for cell in row] for row in ROWS]),
    "spelling": CLEAN.replace("003,,Drug", "003,,drug "),
    "day first": write(changed(4, lambda cell: "/".join(cell.split("-")[::-1]))),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_variant_reads_as_the_clean_file(api, content):
    dataset = api.upload(content)
    assert (dataset["rows"], dataset["columns"]) == (4, api.upload(CLEAN)["columns"])


def test_the_clean_file(api):
    dataset = api.upload(CLEAN)
    assert dataset["warnings"] == []
    assert [
        (c["name"], c["type"], c["missing"], c["max"], c["levels"]) for c in dataset["columns"]
    ] == [
        ("id", "identifier", 0, None, None),
        ("größe", "continuous", 1, 1.8, None),
        ("arm", "binary", 0, None, ["Drug", "Plácebo"]),
        ("income", "integer", 0, 1_500_000, None),
        ("day", "date", 1, "2020-03-02", None),
    ]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('v\n"1,234"\n"2,500"\n"3,750"\n', {"decimal": ","}, {"max": 3.75}),
        ('v\n"1,234"\n"2,500"\n"3,750"\n', {"decimal": "."}, {"max": 3750}),
        ("v\n03/04/2020\n05/06/2020\n", {"dates": "dmy"}, {"max": "2020-06-05"}),
        ("v\n1\n2\n3\n-99.0\nND\n", {"missing": ["-99", "ND"]}, {"missing": 2, "min": 1}),
        (
            "v\nZh\nЖж\n".encode("cp1251"),
            {"encoding": "cp1251"},
            {"levels": ["Zh", "Жж"]},
        ),
        ("v:w\n1:2\n", {"delimiter": ":"}, {"name": "v"}),
        ("a,b\nv,w\n1,2\n", {"header": 2}, {"name": "v"}),
        ("a,b\nc,d\n", {"header": "none"}, {"name": "column_1", "levels": ["a", "c"]}),
        (
            "v\nNone\nMild\nSevere\nNone\nNA\n",
            {},
            {"levels": ["Mild", "None", "Severe"], "missing": 1},
        ),
        ("v\n01\n02\n01\n02\n", {}, {"levels": ["01", "02"]}),
        ("v\nAA\nAa\naa\nAA\n", {}, {"levels": ["AA", "Aa", "aa"]}),
        ("v\n5 mg\n10 mg\n", {}, {"levels": ["5 mg", "10 mg"]}),
        ("v\n" + "".join(f"{k}.5 mg/dL\n" for k in range(20)), {}, {"max": 19.5}),
        (
            "v\n(2.5)\n3.5-\n" + "".join(f"{k}\n" for k in range(10)),
            {},
            {"min": -3.5, "mean": 3.25},
        ),
        ("v,w\ntotal,1\npartial,2\ntotal,3\n", {}, {"levels": ["partial", "total"], "missing": 0}),
        ('v,w\n1.005,"72,5"\n' + "1.030,70\n1.020,71\n" * 10, {}, {"max": 1.03}),
        ('v,w\n"1,2",1.5\n1,2.5\n2,3.5\n1,0.5\n', {}, {"levels": ["1", "1,2", "2"]}),
        ("v\n15-Mar-55\n02-Jan-48\n20-Jul-72\n", {}, {"min": "1948-01-02", "max": "1972-07-20"}),
        ("v\n1.2.10\n1.2.11\n", {}, {"levels": ["1.2.10", "1.2.11"]}),
        ("v\n-\n+\n2+\n+\n-\n", {}, {"levels": ["2+", "+", "-"], "missing": 0}),
        ("v;w\n1,5;1\n-99,9;2\n2,5;3\n", {"missing": "-99.9"}, {"missing": 1}),
        ("v\n1\n2\n3\n-99\n007\n", {"missing": ["007", "-99.0"]}, {"missing": 2}),
        ("v, kg;w, cm\n1,5;2,5\n3,5;4,5\n", {}, {"name": "v, kg", "levels": [1.5, 3.5]}),
        ("v,w\nlow dose,1\nnone,2\nlow dose,\n", {}, {"missing": 0, "type": "binary"}),
        ("v,w\n1,1\n.,1\n  ,1\nNULL,1\nNA,1\nN/A,1\n2,1\n", {}, {"missing": 5}),
        ("v\nTRUE\nFALSE\n", {}, {"levels": [False, True]}),
    ],
)
def test_options_and_labels(api, content, options, expected):
    assert api.upload(content, **options)["columns"][0].items() >= expected.items()


@pytest.mark.parametrize(
    ("content", "code", "words"),
    [
        (
            "v\n" + "".join(f"{k}.5\n" for k in range(20)) + "<0.1\n",
            "stray_cells",
            "'<0.1' in row 21",
        ),
        (
            "v\n" + "2020-01-01\n2020-01-02\n" * 3 + "0202-01-03\n",
            "stray_cells",
            "'0202-01-03' in row 7",
        ),
        (
            "v\n" + "".join(f"{k}.5\n" for k in range(20)) + "<0.1\n" * 60,
            "stray_cells",
            "60 cell(s)",
        ),
        ("v,w\n1.200,1\n35.000,2\n", "guessed_decimal", "decimal=,"),
        ("visit_date\n43835\n44528\n", "dates_as_numbers", "read as dates that Excel counts"),
        ("visit_date\n21835\n22528\n", "dates_as_numbers", "make it a date in the study's"),
        ("v,v\n1,2\n", "renamed_column", "'v_2'"),
        ("v,\n1,2\n", "renamed_column", "'column_2'"),
        ("v,*\n1,2\n", "renamed_column", "'_*'"),
        ('v,w\n"1,5",1\n"2,5",2\n', "guessed_decimal", "decimal=."),
        ("v\n3/15/05\n3/16/05\n", "guessed_century", "two-digit"),
        ("1,2\n3,4\n", "no_header", "header=1"),
        ("v\nYes\nyes\nYes\nNo\n", "merged_levels", "'yes'"),
        ("v\né\ne\n".encode("cp1252"), "guessed_encoding", "`encoding`"),
    ],
)
def test_what_was_assumed_is_said(api, content, code, words):
    (warning,) = api.upload(content)["warnings"]
    assert warning["code"] == code
    assert words in warning["detail"]


@pytest.mark.parametrize(
    ("content", "options", "status", "words"),
    [
        ("", {}, 422, "empty"),
        ("\n\n", {}, 422, "blank"),
        ("a,b\n", {}, 422, "no rows"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, 422, "Line 3 has 3"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", {}, 422, "Line 4 has 2"),
        ('a,b\n1,"x\n2,y\n3,z\n', {}, 422, "line 2 is never closed"),
        ('v\n"1,234"\n"2,500"\n', {}, 422, "decimal="),
        ("v\tw\n1.200\t1\n35.000\t2\n", {}, 422, "decimal="),
        ("v\n03/04/2020\n05/06/2020\n", {}, 422, "dates=dmy"),
        (",".join(f"c{k}" for k in range(15_000)) + "\n", {}, 422, "limit is 5,000"),
        (bytes(range(256)), {}, 422, "not text"),
        (b"PAR1\x15\x04 cut short", {}, 422, "damaged"),
        (b"PK\x03\x04 a workbook", {}, 422, "damaged"),
        (b"%PDF-1.7", {}, 415, "CSV, xlsx or Parquet"),
        (CLEAN, {"encoding": "rot13"}, 422, "not a text encoding"),
        (CLEAN, {"encoding": "ascii"}, 422, "not valid ascii"),
        (CLEAN, {"header": 50}, 422, "no header on that line"),
        (CLEAN, {"sheet": "Data"}, 422, "only to xlsx, xls, xpt"),
        (CLEAN, {"delimeter": ";"}, 422, "not a known field"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_names_the_cause_and_stores_nothing(embedded, content, options, status, words):
    stored = embedded.blobs("datasets")
    response = embedded.api.post("/v1/datasets", content=content, params=options)
    assert words in problem(response, status)["detail"]
    assert embedded.blobs("datasets") == stored


def test_a_form_without_the_file_field_is_refused(api):
    assert (
        "file=@" in problem(api.post("/v1/datasets", files={"data": CLEAN.encode()}), 422)["detail"]
    )


def test_parquet_takes_missing_codes_and_names_what_it_cannot_use(api):
    sink = io.BytesIO()
    columns = {
        "single": np.array([1, 2, 3, 99.9], "float32"),
        "ancient": pa.array([-800_000] * 4, pa.date32()),
        "nested": [[1], [2], [], None],
    }
    pq.write_table(pa.table(columns), sink)
    dataset = api.upload(sink.getvalue(), missing="99.9")
    single, ancient, nested = dataset["columns"]
    assert (single["missing"], single["max"]) == (1, 3)
    assert ancient["missing"] == 4
    assert "years 1850 and 2150: row 1, 2" in dataset["warnings"][0]["detail"]
    assert "cannot be modelled" in nested["problem"]
