"""Writes tables in process, and reads files back with readers other than their writers."""

import io
import json
import re
from dataclasses import dataclass, replace
from datetime import date, datetime

import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
from python_calamine import CalamineWorkbook

from cohortsmith.tables.attributes import Attributes
from cohortsmith.tables.writing import write_table
from cohortsmith.tables.writing.contents import Contents, Title

_JSON_TYPES = {"string": str, "integer": int, "double": float, "boolean": bool}
_TOP_KEYS = {"datasetJSONCreationDateTime", "datasetJSONVersion", "itemGroupOID", "records"}
_TOP_KEYS |= {"name", "label", "columns"}
_COLUMN_KEYS = {"itemOID", "name", "label", "dataType"}


@dataclass
class Written:
    data: bytes
    warnings: set[str]

    @property
    def file(self):
        return io.BytesIO(self.data)


def write(frame, format, /, *, counted=True, **attributes):
    """In batches of two rows and an empty one. Each keyword is a column's attributes."""
    (batch,) = pl.DataFrame(frame).to_arrow().combine_chunks().to_batches()
    contents = Contents.of_batch(Title("trial-1", "A trial"), batch)
    columns = [
        replace(column, attributes=Attributes(**attributes.get(column.name, {})))
        for column in contents.columns
    ]
    contents = replace(contents, columns=columns, rows=contents.rows if counted else None)
    batches = [batch.slice(start, 2) for start in range(0, len(batch), 2)] + [batch.slice(0, 0)]
    output = write_table(iter(batches), format, contents)
    data = b"".join(output.chunks)
    assert output.size in (None, len(data))
    return Written(data, set(output.warnings))


def _cells(frame):
    """By column. None stands for every kind of missing value."""
    return {
        name: [None if pd.isna(value) or value == "" else value for value in values]
        for name, values in frame.items()
    }


def _from_xpt(data):
    with pd.read_sas(io.BytesIO(data), format="xport", encoding="ascii", iterator=True) as reader:
        frame, fields = reader.read(), reader.fields
    for name, field in zip(frame, fields, strict=True):
        if field["ntype"] == "numeric":
            frame[name] = frame[name].replace(16.0**-65, 0)  # as pandas misreads zero
        if shown_as := field["nform"]:
            unit = "s" if re.search(b"TIME|DT", shown_as) else "D"
            frame[name] = pd.to_datetime(frame[name], unit=unit, origin="1960-01-01")
    return _cells(frame)


def _from_dataset_json(data):
    """Checks the rules of the standard's schema, and of its table of types."""
    top = json.loads(data)
    assert _TOP_KEYS <= set(top) <= _TOP_KEYS | {"sourceSystem", "rows"}
    assert re.fullmatch(r"1\.1(\.\d+)?", top["datasetJSONVersion"])
    assert re.fullmatch(r"[\d-]{10}T[\d:]{8}([+-]\d\d:\d\d|Z)?", top["datasetJSONCreationDateTime"])
    assert top["records"] == len(top["rows"])
    assert len({column["itemOID"] for column in top["columns"]}) == len(top["columns"])
    found = {}
    for column, values in zip(top["columns"], zip(*top["rows"], strict=True), strict=True):
        optional = {"targetDataType", "length", "displayFormat"}
        assert _COLUMN_KEYS <= set(column) <= _COLUMN_KEYS | optional
        kind, present = column["dataType"], [value for value in values if value is not None]
        if kind in ("date", "datetime"):
            values = [value and datetime.fromisoformat(value) for value in values]
        else:
            assert {type(value) for value in present} <= {_JSON_TYPES[kind]}
        if "length" in column:
            assert all(len(value) <= column["length"] for value in present)
        found[column["name"]] = list(values)
    return found


def _from_rows(header, *rows):
    return _cells(dict(zip(header, zip(*rows, strict=True), strict=True)))


def by_calamine(data):
    return _from_rows(
        *CalamineWorkbook.from_filelike(io.BytesIO(data)).get_sheet_by_index(0).to_python()
    )


def _from_sav(data):
    """ReadStat wrote it too. A slow test reads it with GNU PSPP."""
    return _cells(pyreadstat.read_sav(io.BytesIO(data), apply_value_formats=True)[0])


READERS = {
    "xpt": _from_xpt,
    "dataset-json": _from_dataset_json,
    "xlsx": lambda data: _from_rows(*openpyxl.load_workbook(io.BytesIO(data))["Data"].values),
    "dta": lambda data: _cells(pd.read_stata(io.BytesIO(data))),
    "sav": _from_sav,
}


def comparable(columns):
    """Lists of values in the columns' order, with a date as its midnight."""

    def plain(value):
        if isinstance(value, datetime):
            return datetime(*value.timetuple()[:6])
        return datetime(*value.timetuple()[:3]) if isinstance(value, date) else value

    return [[*map(plain, values)] for values in columns.values()]
