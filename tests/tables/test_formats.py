"""Every format gives the same dataset, whatever the file is called."""

import gzip
import json
from datetime import date
from itertools import product

import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

from tests.support.files import TRIAL, WRITERS, by_name, stored, warned, written, zipped
from tests.support.server import body, problem

CSV = WRITERS["csv"](TRIAL)
PACKERS = {
    None: lambda content: content,
    "gzip": gzip.compress,
    "zip": lambda content: zipped({"d/": b"", "d/trial": content, "__MACOSX/d/._trial": b"x"}),
}


@pytest.mark.parametrize(
    ("format", "compression"),
    [*product(WRITERS, [None]), *product(["csv", "xlsx", "xpt"], ["gzip", "zip"])],
)
def test_a_format_is_told_by_content_and_read_exactly(embedded, format, compression):
    content = PACKERS[compression](WRITERS[format](TRIAL))
    dataset = body(embedded.api.post("/v1/datasets", files={"file": ("a.txt", content)}), 201)
    assert (dataset["source"]["format"], dataset["source"]["compression"]) == (format, compression)
    assert (dataset["name"], dataset["size"], dataset["warnings"]) == ("a.txt", len(content), [])
    assert_frame_equal(stored(embedded, dataset), TRIAL, check_exact=True)


def test_what_was_detected_is_recorded_and_can_be_given_back(api):
    content = "Étude 7\n\nx;y\n1,5;é\n2,5;e\n".encode("cp1252")
    dataset = api.upload(content)
    detected = {"encoding": "windows-1252", "delimiter": ";", "decimal": ",", "header": 3}
    assert dataset["source"].items() >= detected.items()
    again = api.upload(content, **detected)
    assert (again["columns"], again["warnings"]) == (dataset["columns"], [])


COLUMNS = json.loads(json.dumps(TRIAL.to_dict(as_series=False), default=str))
ROWS = [list(row) for row in zip(*COLUMNS.values(), strict=True)]
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in ROWS]
SHAPES = {
    "keys left out": [{k: v for k, v in row.items() if v is not None} for row in RECORDS],
    "all text": [{k: "" if v is None else str(v) for k, v in row.items()} for row in RECORDS],
    "wrapped": {"count": 4, "links": [], "results": RECORDS},
    "columns": COLUMNS,
    "numbered cells": {name: dict(enumerate(cells)) for name, cells in COLUMNS.items()},
    "numbered rows": dict(enumerate(RECORDS)),
    "split": {"columns": list(COLUMNS), "index": [0, 1, 2, 3], "data": ROWS},
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_shapes_of_json(embedded, shape):
    dataset = embedded.api.upload(f"\r\n{json.dumps(shape)}".encode("utf-16"))
    assert_frame_equal(stored(embedded, dataset), TRIAL, check_exact=True)


@pytest.mark.parametrize("format", ["json", "ndjson"])
def test_json_in_a_fence_with_a_comment(embedded, format):
    dataset = embedded.api.upload(b"```json\n// export\n" + WRITERS[format](TRIAL) + b"\n```")
    assert_frame_equal(stored(embedded, dataset), TRIAL, check_exact=True)


def test_dataset_json_keeps_labels_and_codes(api):
    columns = [
        {"name": "SITE", "label": "Study Site", "dataType": "string"},
        {"name": "AGE", "label": "Age", "dataType": "integer"},
    ]
    head = {"datasetJSONVersion": "1.1.0", "records": 2, "columns": columns}
    rows = [["701", 63], ["702", 64]]
    for content in (json.dumps(head | {"rows": rows}), "\n".join(map(json.dumps, [head, *rows]))):
        site, age = api.upload(content)["columns"]
        assert (site["label"], site["levels"]) == ("Study Site", ["701", "702"])
        assert age["levels"] == [63, 64]
    short = api.post("/v1/datasets", content=json.dumps(head | {"rows": rows[:1]}))
    assert "holds 1" in problem(short, 422)["detail"]


def test_json_keys_may_come_late_and_nested_values_are_named(embedded):
    rows = [{"a": k} for k in range(2500)] + [{"late": 1.5, "a": 0, "deep": {"b": 1}}]
    dataset = embedded.api.upload("\n".join(map(json.dumps, rows)))
    assert stored(embedded, dataset).row(-1) == (0, 1.5, None)
    assert by_name(dataset)["late"]["missing"] == 2500
    assert "lists or objects" in by_name(dataset)["deep"]["problem"]


def test_an_arrow_stream_keeps_its_order_of_levels_and_says_if_it_is_unfinished(api):
    grades = pl.Series(["mid", "low", "top", "low"], dtype=pl.Enum(["low", "mid", "top"]))
    content = written(pl.DataFrame({"grade": grades}).write_ipc_stream)
    dataset = api.upload(content)
    assert dataset["warnings"] == []
    assert by_name(dataset)["grade"]["levels"] == ["low", "mid", "top"]
    assert by_name(dataset)["grade"]["type"] == "ordinal"
    assert warned(api.upload(content[:-8])).keys() == {"unfinished_stream"}


def test_arrow_labels_and_long_dates(api):
    schema = pa.schema([pa.field("seen", pa.date64(), metadata={"label": "First visit"})])

    def write(sink):
        with pa.ipc.new_file(sink, schema) as writer:
            writer.write(pa.table([[date(2020, 1, 2), date(2020, 3, 4)]], schema=schema))

    (seen,) = api.upload(written(write))["columns"]
    assert (seen["label"], seen["type"], seen["max"]) == ("First visit", "date", "2020-03-04")


@pytest.mark.parametrize("format", WRITERS)
def test_a_mistyped_year_is_named(api, format):
    days = [date(2012, 1, k) for k in range(1, 20)] + [date(2102, 1, 5), date(2912, 1, 6)]
    dataset = api.upload(WRITERS[format](pl.DataFrame({"seen": days})))
    assert "2102-01-05 in row 20" in warned(dataset)["outlying_dates"]
    assert "row 21" in warned(dataset)["stray_cells"]
    assert dataset["columns"][0].items() >= {"type": "date", "missing": 1}.items()


@pytest.mark.parametrize("format", [name for name in WRITERS if name not in ("csv", "ndjson")])
def test_a_file_cut_short_is_never_read_as_a_smaller_one(api, format):
    content = WRITERS[format](pl.concat([TRIAL] * 100))
    # A multiple of 80 bytes, as a whole SAS transport file is.
    answer = problem(api.post("/v1/datasets", content=content[: len(content) // 100 * 80]), 422)
    assert "cut short" in answer["detail"] or "not valid JSON at line" in answer["detail"]


@pytest.mark.parametrize(
    ("content", "options", "status", "words"),
    [
        (gzip.compress(CSV)[:-6], {}, 422, "gzip file is damaged"),
        (gzip.compress(gzip.compress(CSV)), {}, 415, "archive within an archive"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), {}, 422, "'a.csv', 'b.csv'"),
        (zipped({"mimetype": "spreadsheet"}), {}, 415, "not an xlsx or xls"),
        (b"**COMPRESSED** **COMPRESSED**", {}, 415, "XPORT engine"),
        (gzip.compress(b"RDX3\nX\n"), {}, 415, "R data"),
        ("\ufeff <html><table>", {}, 415, "web page"),
        ('[{"a": 1},\n {"a" 2}]', {}, 422, "line 2, column 7"),
        ('[{"a": 1}] [{"a": 2}]', {}, 422, "Extra data"),
        ('{"a": 1, "a": 2}', {}, 422, "'a' more than once"),
        ('{"a": [1, 2], "b": [1]}', {}, 422, "'b' has 1 values"),
        ('{"a": [{"x": 1}], "b": [{"x": 1}]}', {}, 422, "tables 'a', 'b'"),
        ('{"p": {"x": 1}, "q": {"x": 1}}', {}, 422, "rows or columns"),
        ("[[1, 2]]", {}, 422, "Item 1"),
        ("[" * 100_000, {}, 422, "nested too deeply"),
        ('{"a": "\\ud800"}', {}, 422, "half a character"),
        ('{"a": 1}\n{"a": 2}\n{"a"', {}, 422, "line 3"),
        ("[]", {}, 422, "no rows"),
        (WRITERS["parquet"](TRIAL), {"header": 2}, 422, "only to csv, xlsx, xls"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_refusals(api, content, options, status, words):
    response = api.post("/v1/datasets", content=content, params=options)
    assert words in problem(response, status)["detail"]
