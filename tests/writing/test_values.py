"""Every value is read back as it was written, or else the table is refused."""

import json
import shutil
import subprocess
from datetime import UTC, date, datetime

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from cohortsmith.errors import RefusalError
from tests.support.outputs import READERS, by_calamine, comparable, write

PACKAGES = ["xpt", "dta", "sav"]
TABLE = pl.DataFrame(
    {
        "id": ["007", "syn-10", "=1+1", "https://a.example", "<b>&\"'"],
        "arm": pl.Series(["a", None, " b", "a", "NA"], dtype=pl.Enum([" b", "a", "NA"])),
        "height": [0.1 + 0.2, -1e-60, None, 0.0, 1.7976931348623157e60],
        "count": [0, -3, None, 2**31 - 1, 10**15 - 1],
        "small": pl.Series([1, 127, -128, None, 0], dtype=pl.Int8),
        "flag": [True, False, None, True, False],
        "day": [date(2020, 2, 29), date(1959, 12, 31), None, date(1900, 3, 1), date(2149, 1, 1)],
        "moment": [None, *(datetime(year, 5, 6, 23, 59, 58) for year in (1950, 1969, 2024, 2100))],
        "nothing": pl.Series([None] * 5, dtype=pl.String),
    }
)


@pytest.mark.parametrize(
    ("format", "read"), [*READERS.items(), ("xlsx", by_calamine)], ids=[*READERS, "calamine"]
)
def test_another_reader_finds_the_same_values(format, read):
    written = write(TABLE, format)
    found = read(written.data)
    assert list(found) == TABLE.columns
    assert comparable(found) == comparable(TABLE.to_dict())
    assert not written.warnings


@pytest.mark.parametrize("format", READERS)
def test_single_precision_and_time_zones(format):
    table = {"x": pl.Series([0.1], dtype=pl.Float32), "at": [datetime(2020, 1, 2, 3, tzinfo=UTC)]}
    assert comparable(READERS[format](write(table, format).data)) == [
        [0.1],
        [datetime(2020, 1, 2, 3)],
    ]


def test_every_bit_of_a_double_survives_in_ibm_form():
    random = np.random.default_rng(0)
    numbers = [*random.normal(size=30) * 10.0 ** random.integers(-69, 69, 30), 16.0, 1 / 16, -1.0]
    assert READERS["xpt"](write({"x": numbers}, "xpt").data) == {"x": numbers}


@pytest.mark.parametrize("rows", [1, 2, 5])
def test_blank_text_is_not_taken_for_a_transport_files_padding(rows):
    table = {"x": [1.0] * (rows + 1), "text": ["sixteen letters.", *[None] * rows]}
    assert READERS["xpt"](write(table, "xpt").data) == table


def test_dataset_json_counts_its_records_first_where_it_can():
    counted, uncounted = (write(TABLE, "dataset-json", counted=c).data for c in (True, False))
    assert json.loads(counted) == json.loads(uncounted)
    assert [list(json.loads(data))[-1] for data in (counted, uncounted)] == ["rows", "records"]


@pytest.mark.parametrize("format", ["dataset-json", "xlsx", "dta", "sav"])
def test_text_in_any_script(format):
    table = {"größe": ["Plácebo", "≥65 岁", "😀", "two\nlines\t", "é" * 600]}
    assert READERS[format](write(table, format).data) == table


def test_text_stays_text_in_a_workbook():
    texts = ["=1+1", "007", "1e3", "TRUE", "#N/A", "2020-01-01", "https://a.example"]
    sheet = openpyxl.load_workbook(write({"=A1": texts}, "xlsx").file).active
    assert [(c.value, c.data_type, c.hyperlink) for c in sheet["A"]] == [
        (text, "s", None) for text in ["=A1", *texts]
    ]


def test_a_workbook_spells_out_control_characters():
    table = {"a\x02": ["a\x01b", "a\r\nb", "_x0041_", "_x0041_x0042_", "_x0041\x01", "a_xface"]}
    assert by_calamine(write(table, "xlsx").data) == table


def test_what_excel_would_alter_is_written_as_text():
    written = write({"code": [1, 10**15 + 1]}, "xlsx")
    assert READERS["xlsx"](written.data) == {"code": ["1", "1000000000000001"]}
    assert written.warnings == {"values_as_text"}
    written = write({"born": [date(1900, 2, 28), date(1900, 3, 1), None], "x": [1, 2, 3]}, "xlsx")
    assert READERS["xlsx"](written.data)["born"] == ["1900-02-28", datetime(1900, 3, 1), None]
    assert written.warnings == {"values_as_text"}


@pytest.mark.parametrize(
    ("format", "values", "words"),
    [
        ("xpt", ["Plácebo"], "'Plácebo', which is not ASCII"),
        ("xpt", ["a" * 201], "201 bytes"),
        ("xpt", [1e80], r"1e\+80"),
        ("xpt", [0.0, 1e-80], "1e-80"),
        ("dta", ["é" * 1023], "2,046 bytes"),
        ("sav", ["a" * 32_768], "32,768 bytes"),
        ("xlsx", ["a" * 32_768], "32,767 characters"),
        *((format, ["a", "a "], "only blanks") for format in ("xpt", "sav")),
        *((format, ["a\x00b"], "null character") for format in PACKAGES),
        *((format, [2**53 + 1], "9007199254740993") for format in PACKAGES),
    ],
)
def test_a_value_that_the_format_cannot_hold_is_refused(format, values, words):
    with pytest.raises(RefusalError, match=f"Column 'odd' has .*{words}"):
        write({"odd": values}, format)


@pytest.mark.parametrize(("format", "size"), [("xpt", 200), ("dta", 2044), ("sav", 32_767)])
def test_the_longest_text_is_whole(format, size):
    table = {"text": ["a" * (size - 1) + "z", "b"]}
    assert READERS[format](write(table, format).data) == table


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pspp-convert"), reason="GNU PSPP is not installed")
def test_pspp_reads_an_spss_file(tmp_path):
    table = TABLE.with_columns(
        long_text_one=pl.lit("é" * 300),
        long_text_two=pl.lit("z" * 600),
        größenklasse=pl.Series(["Low", "High", None, "Low", "Low"]),
        region=pl.Series(["North", "South", "North", "North", "South"]),
    )
    sizes = {"codes": {"Low": 1.5, "High": 9}, "value_labels": {"1.5": "Low", "9": "High"}}
    regions = {"codes": {"North": "northern-1", "South": "s"}}
    regions["value_labels"] = {"northern-1": "North", "s": "South"}
    (tmp_path / "a.sav").write_bytes(write(table, "sav", größenklasse=sizes, region=regions).data)
    command = ["pspp-convert", "--labels", "a.sav", "a.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert not done.stdout + done.stderr
    found = pd.read_csv(
        tmp_path / "a.csv",
        dtype={"id": str},
        na_values=["", " "],
        keep_default_na=False,
        parse_dates=["day", "moment"],
        float_precision="round_trip",
    )
    found = found.astype(object).where(found.notna(), None)
    assert list(found) == table.columns
    assert comparable(found.to_dict("list")) == comparable(table.to_dict())
