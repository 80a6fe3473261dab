"""Turns batches into the numbers and text that statistical packages and spreadsheets store."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date

import polars as pl
import pyarrow as pa

from cohortsmith.errors import RefusalError
from cohortsmith.tables.attributes import DATES_AS_TEXT
from cohortsmith.tables.columns import exact_numbers
from cohortsmith.tables.writing.contents import OutputColumn

SAS_EPOCH = date(1960, 1, 1)  # Stata's too
SECONDS_A_DAY = 86_400
_MOST_SHOWN = 5


def plain_columns(rows: pa.RecordBatch | pa.Table) -> list[pl.Series]:
    """Text without categories, and doubles that are finite or missing. They have no names."""
    return [_plain(pl.Series(array)) for array in rows.columns]


def _plain(series: pl.Series) -> pl.Series:
    if isinstance(series.dtype, pl.Categorical | pl.Enum):
        return series.cast(pl.String)
    if series.dtype.is_float():
        return exact_numbers(series.set(~series.is_finite().fill_null(True), None))
    return series


def iso_text(series: pl.Series) -> pl.Series:
    if not isinstance(series.dtype, pl.Datetime):
        return series.dt.to_string("%Y-%m-%d")
    return series.dt.to_string("%Y-%m-%dT%H:%M:%S" + ("Z" if series.dtype.time_zone else ""))


def as_uploaded(series: pl.Series, column: OutputColumn) -> pl.Series:
    """Dates that the upload held as text are text again."""
    was_text = series.dtype.is_temporal() and column.attributes.date_format == DATES_AS_TEXT
    return iso_text(series) if was_text else series


def with_stored_values(column: OutputColumn, series: pl.Series) -> OutputColumn:
    """The `values` of a date are of no use to a writer, but the width of its text is."""
    if not series.dtype.is_temporal():
        return column
    example = as_uploaded(pl.Series([0]).cast(series.dtype), column)
    return replace(column, values=example.to_list() if example.dtype == pl.String else [])


def seconds_since(epoch: date, series: pl.Series) -> pl.Series:
    return series.dt.epoch("s") + (date(1970, 1, 1) - epoch).days * SECONDS_A_DAY


def inexact_numbers(column: OutputColumn) -> Iterator[str]:
    for value in column.values:
        if isinstance(value, int) and float(value) != value:
            yield f"the number {value}, which has more digits than a double holds"


def unfit_text(column: OutputColumn, most_bytes: int, *, padded: bool) -> Iterator[str]:
    """Text that is `padded` with blanks loses any of its own at the end."""
    texts = set(column.texts)
    bare = [text.rstrip(" ") for text in texts]
    for text in column.texts:
        if (size := len(text.encode())) > most_bytes:
            yield f"{shown(text)}, of {size:,} bytes where the limit is {most_bytes:,}"
        elif "\x00" in text:
            yield f"{shown(text)}, which has a null character"
        elif padded and text.endswith(" ") and bare.count(text.rstrip(" ")) > 1:
            yield f"{shown(text)}, which only blanks at its end tell from another level"


def shown(text: str) -> str:
    return repr(text if len(text) <= 40 else f"{text[:37]}...")


def refuse_unfit(
    format: str, columns: Sequence[OutputColumn], unfit: Iterable[Iterable[str]], most_columns: int
) -> None:
    """`unfit` has, for each column, the values that the format cannot hold and why."""
    if len(columns) > most_columns:
        raise RefusalError(
            f"{format} holds {most_columns:,} columns, and this table has {len(columns):,}. Ask "
            "for fewer, or for another format, such as parquet."
        )
    found = [
        f"Column {column.name!r} has {first}."
        for column, reasons in zip(columns, unfit, strict=True)
        if (first := next(iter(reasons), None))
    ]
    if found:
        more = len(found) - _MOST_SHOWN
        rest = f" So have {more} more." if more > 0 else ""
        raise RefusalError(
            f"{format} cannot hold every value. {' '.join(found[:_MOST_SHOWN])}{rest} Ask for "
            "another format, such as dataset-json or parquet, or for other `columns`."
        )
