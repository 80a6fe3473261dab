"""Writes CDISC's Dataset-JSON, version 1.1, with a line for each row."""

import json
from itertools import chain
from typing import Any

import polars as pl
import pyarrow as pa

from cohortsmith import __version__
from cohortsmith.tables.attributes import DATES_AS_TEXT
from cohortsmith.tables.writing.contents import Batches, Chunks, Contents, Output, OutputColumn
from cohortsmith.tables.writing.date_formats import display_format
from cohortsmith.tables.writing.values import iso_text, plain_columns


def write_dataset_json(batches: Batches, contents: Contents) -> Output:
    attributes = [column.attributes for column in contents.columns]
    dropped = any(each.value_labels and not each.codes for each in attributes)
    return Output(_chunks(batches, contents), ["dropped_value_labels"] if dropped else [])


def _chunks(batches: Batches, contents: Contents) -> Chunks:
    """The standard advises `records` before `rows`, and allows it after, as visits need."""
    first, title = next(batches), contents.title
    dtypes = [series.dtype for series in plain_columns(first.slice(0, 0))]
    top = {
        "datasetJSONCreationDateTime": title.created.isoformat(timespec="seconds"),
        "datasetJSONVersion": "1.1.0",
        "sourceSystem": {"name": "cohortsmith", "version": __version__},
        "itemGroupOID": f"IG.{title.name}",
        **({} if contents.rows is None else {"records": contents.rows}),
        "name": title.name,
        "label": title.label,
        "columns": [_described(title.name, *c) for c in zip(contents.columns, dtypes, strict=True)],
    }
    pending, records = json.dumps(top, ensure_ascii=False)[:-1] + ', "rows": [', 0
    for batch in chain([first], batches):
        if batch.num_rows:
            yield (pending + (",\n" if records else "\n") + _rows(batch)).encode()
            pending, records = "", records + batch.num_rows
    count = f', "records": {records}' if contents.rows is None else ""
    yield f"{pending}\n]{count}}}\n".encode()


def _described(table: str, column: OutputColumn, dtype: pl.DataType) -> dict[str, Any]:
    given = column.attributes.date_format
    described: dict[str, Any] = {
        "itemOID": f"IT.{table}.{column.name}",
        "name": column.name,
        "label": column.attributes.label or "",
        "dataType": _data_type(dtype),
    }
    if dtype == pl.String:
        described["length"] = max([1, *map(len, column.texts)])
    elif given != DATES_AS_TEXT and (shown_as := display_format(given, dtype, "xpt")):
        # A date that SAS is to hold as a number, as in ADaM.
        described |= {"targetDataType": "integer"} if dtype.is_temporal() else {}
        described["displayFormat"] = shown_as
    return described


def _data_type(dtype: pl.DataType) -> str:
    if dtype.is_numeric():
        return "integer" if dtype.is_integer() else "double"
    if dtype.is_temporal():
        return "date" if dtype == pl.Date else "datetime"
    return "boolean" if dtype == pl.Boolean else "string"


def _rows(batch: pa.RecordBatch) -> str:
    cells = pl.DataFrame({str(k): _as_json(c) for k, c in enumerate(plain_columns(batch))})
    rows = cells.select(pl.concat_str(pl.all(), separator=",").str.join("],\n["))
    return f"[{rows.item()}]"


def _as_json(series: pl.Series) -> pl.Series:
    """Polars encodes only objects, so each value is cut out of one."""
    series = iso_text(series) if series.dtype.is_temporal() else series
    objects = series.to_frame("v").to_struct().struct.json_encode()
    return objects.str.strip_prefix('{"v":').str.strip_suffix("}")
