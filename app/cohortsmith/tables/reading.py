"""Reads an uploaded file, choosing the reader by its content."""

from collections.abc import Callable
from functools import partial
from typing import IO

from cohortsmith.tables.formats.arrow import read_arrow
from cohortsmith.tables.formats.compressed import unpacked
from cohortsmith.tables.formats.delimited import read_delimited
from cohortsmith.tables.formats.json_rows import read_json
from cohortsmith.tables.formats.signatures import identify
from cohortsmith.tables.formats.statistical import read_statistical
from cohortsmith.tables.formats.workbook import read_workbook
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.oddities import review_columns
from cohortsmith.tables.options import ReadOptions, Table, unreadable, unsupported

_CELLS = ("decimal", "dates", "not_missing")
# Each format's reader, and the options besides `missing` that it takes.
_READERS: dict[str, tuple[Callable[[IO[bytes], ReadOptions, Limits], Table], tuple[str, ...]]] = {
    "csv": (read_delimited, ("encoding", "delimiter", "header", *_CELLS)),
    "xlsx": (partial(read_workbook, "xlsx"), ("sheet", "header", *_CELLS)),
    "xls": (partial(read_workbook, "xls"), ("sheet", "header", *_CELLS)),
    "json": (read_json, ("encoding", *_CELLS)),
    "parquet": (partial(read_arrow, "parquet"), ()),
    "arrow": (partial(read_arrow, "arrow"), ()),
    "xpt": (partial(read_statistical, "xpt"), ("sheet", "encoding", *_CELLS)),
    "sas7bdat": (partial(read_statistical, "sas7bdat"), ("encoding", *_CELLS)),
    "dta": (partial(read_statistical, "dta"), ("encoding", "value_labels", *_CELLS)),
    "sav": (partial(read_statistical, "sav"), ("encoding", "value_labels", *_CELLS)),
}


def read_table(file: IO[bytes], options: ReadOptions, limits: Limits) -> Table:
    kind = identify(file, limits)
    if kind != "gzip" and kind != "zip":
        return _read(kind, file, options, limits)
    with unpacked(kind, file, limits) as content:
        if (inner := identify(content, limits)) not in _READERS:
            raise unsupported("an archive within an archive", "Unpack it first.")
        table = _read(inner, content, options, limits)
    table.source.compression = kind
    return table


def _read(format: str, file: IO[bytes], options: ReadOptions, limits: Limits) -> Table:
    reader, taken = _READERS[format]
    for option in ReadOptions.model_fields:
        if option not in (*taken, "missing") and getattr(options, option) not in (None, []):
            others = ", ".join(name for name, (_, each) in _READERS.items() if option in each)
            raise unreadable(
                f"This file is {format}, and `{option}` applies only to {others}. Leave it out.",
                option,
            )
    table = reader(file, options, limits)
    if table.frame.is_empty():
        raise unreadable(
            "The file has no rows of data. Upload a header and a row for each subject."
        )
    review_columns(table)
    return table
