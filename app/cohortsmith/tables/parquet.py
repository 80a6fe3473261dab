"""Reads Parquet, whose columns already have types."""

from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from cohortsmith.tables.columns import exact_numbers
from cohortsmith.tables.options import (
    ReadOptions,
    Source,
    Table,
    check_size,
    unique_names,
    unreadable,
)


def read_parquet(path: Path, options: ReadOptions) -> Table:
    for option in ("encoding", "delimiter", "decimal", "header", "dates"):
        if getattr(options, option) is not None:
            raise unreadable(f"`{option}` applies to text files only. Leave it out.", option)
    try:
        with pq.ParquetFile(path) as file:
            check_size(file.metadata.num_rows, file.metadata.num_columns)
            stored = file.read().unify_dictionaries()
        stored.validate(full=True)
    except (pa.ArrowException, OSError, ValueError):
        raise unreadable("The Parquet file is damaged or cut short. Write it again.") from None
    names, warnings = unique_names([name.replace("\x00", "") for name in stored.column_names])
    table = Table(pl.DataFrame(), Source(format="parquet"), warnings)
    columns = zip(names, stored.columns, strict=True)
    table.frame = pl.DataFrame([_plain(name, column, table, options) for name, column in columns])
    return table


def _plain(name: str, column: pa.ChunkedArray, table: Table, options: ReadOptions) -> pl.Series:
    """The column as numbers, booleans, dates or text, with one way of being missing."""
    if pa.types.is_dictionary(column.type):
        if column.type.value_type in (pa.string(), pa.large_string()):
            table.categories.add(name)
            if column.type.ordered and column.num_chunks:
                table.orders[name] = column.chunk(0).dictionary.to_pylist()
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_decimal(kind) or pa.types.is_float16(kind):
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp("us", "UTC" if kind.tz else None), safe=False)
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind in _PLAIN):
        if not pa.types.is_null(kind):
            table.mark_unusable(
                name,
                "unusable_column",
                f"Column {name!r} is stored as {kind}, which cannot be modelled.",
            )
        return pl.Series(name, [None] * len(column), pl.String)
    series = pl.Series(name, column)
    if series.dtype == pl.String:
        return series.set(
            series.str.strip_chars().is_in(["", *options.missing]).fill_null(False), None
        )
    if series.dtype.is_numeric():
        codes = pl.Series(options.missing, dtype=pl.String).cast(pl.Float64, strict=False).to_list()
        series = series.set(
            exact_numbers(series).cast(pl.Float64).is_in(codes).fill_null(False), None
        )
    if series.dtype.is_temporal() and len(
        rows := (~series.dt.year().is_between(1, 9999)).arg_true()
    ):
        table.mark_unusable(
            name,
            "stray_cells",
            f"Column {name!r} has an impossible date in row {rows[0] + 1}. Correct it.",
        )
    if series.dtype.is_float():
        series = series.fill_nan(None)
        if len(rows := series.is_infinite().arg_true()):
            table.mark_unusable(
                name,
                "stray_cells",
                f"Column {name!r} is infinite in row {rows[0] + 1}. Correct it, or upload with "
                "missing=inf&missing=-inf.",
            )
    return series


_PLAIN = (pa.bool_(), pa.string(), pa.large_string(), pa.string_view(), pa.date32())
