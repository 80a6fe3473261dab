"""Reads Parquet and Arrow, whose columns already have types."""

import os
from collections.abc import Iterator
from itertools import chain
from typing import IO, Literal
from zoneinfo import available_timezones

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from cohortsmith.tables.attributes import Attributes
from cohortsmith.tables.date_forms import evident_form
from cohortsmith.tables.dates import parse_dates
from cohortsmith.tables.formats.value_labels import restore_attributes
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.numbers import STORED_POINT
from cohortsmith.tables.oddities import warn_of_stray_dates
from cohortsmith.tables.options import ReadOptions, Source, Table, damaged, unique_names
from cohortsmith.tables.stored import screen_numbers, without_wild_dates

_TEXT = (pa.string(), pa.large_string(), pa.string_view())
_PLAIN = (pa.bool_(), pa.date32(), *_TEXT)
_ISO_MOMENT = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}($|[T ][0-9]{2}:)"
_END_OF_STREAM = b"\xff\xff\xff\xff\x00\x00\x00\x00"


def read_arrow(
    format: Literal["parquet", "arrow"], file: IO[bytes], options: ReadOptions, limits: Limits
) -> Table:
    table = Table(pl.DataFrame(), Source(format=format))
    try:
        stored = _parquet(file, limits) if format == "parquet" else _ipc(file, table, limits)
        stored.validate(full=True)
        names, renamed = unique_names([name.replace("\x00", "") for name in stored.column_names])
        table.warnings += renamed
        columns = zip(names, stored.columns, strict=True)
        table.frame = pl.DataFrame([_plain(*pair, table, options) for pair in columns])
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, ValueError):
        raise damaged(f"{format.title()} file") from None
    for name, field in zip(names, stored.schema, strict=True):
        restore_attributes(name, Attributes.from_metadata(field.metadata or {}), table)
    return table


def _parquet(file: IO[bytes], limits: Limits) -> pa.Table:
    with pq.ParquetFile(file, page_checksum_verification=True) as parquet:
        facts = parquet.metadata
        limits.check_shape(facts.num_rows, facts.num_columns)
        groups = map(facts.row_group, range(facts.num_row_groups))
        limits.check_expanded(sum(group.total_byte_size for group in groups))
        return parquet.read(use_threads=False)


def _ipc(file: IO[bytes], table: Table, limits: Limits) -> pa.Table:
    file.seek(-min(len(_END_OF_STREAM), file.seek(0, os.SEEK_END)), os.SEEK_END)
    ended = file.read() == _END_OF_STREAM
    file.seek(0)
    is_stream = file.read(6) != b"ARROW1"
    file.seek(0)
    reader = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
    if is_stream and not ended:
        table.warn(
            "unfinished_stream",
            "The Arrow stream has no end marker, so it may be cut short. Check `rows`.",
        )
    limits.check_shape(0, len(reader.schema))
    batches = reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
    return pa.Table.from_batches(_within(limits, batches), reader.schema)


def _within(limits: Limits, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    rows = size = 0
    for batch in batches:
        batch.validate()
        rows, size = rows + batch.num_rows, size + batch.nbytes
        limits.check_shape(rows, batch.num_columns)
        limits.check_expanded(size)
        yield batch


def _plain(name: str, column: pa.ChunkedArray, table: Table, options: ReadOptions) -> pl.Series:
    """The column as numbers, booleans, dates or text, with one way of being missing."""
    if pa.types.is_dictionary(column.type):
        if column.type.value_type in _TEXT:
            table.categories.add(name)
            if column.type.ordered and column.num_chunks:
                levels = (chunk.dictionary.to_pylist() for chunk in column.chunks)
                table.orders[name] = list(dict.fromkeys(chain(*levels)))
        column = _decoded(column)
    kind = column.type
    if pa.types.is_decimal(kind) or pa.types.is_float16(kind):
        digits = column.cast(pa.string())
        table.written[name] = pl.Series(digits).str.replace(".", STORED_POINT, literal=True)
        column = _from_digits(digits)
    elif pa.types.is_timestamp(kind):
        if kind.tz and kind.tz in available_timezones():
            table.time_zones[name] = kind.tz
        column = column.cast(pa.timestamp("us", "UTC" if kind.tz else None), safe=False)
    elif pa.types.is_date64(kind):
        column = column.cast(pa.date32(), safe=False)
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind in _PLAIN):
        if not pa.types.is_null(kind):
            table.mark_unusable(
                name,
                "unusable_column",
                f"Column {name!r} is stored as {kind}, which cannot be modelled.",
            )
        return table.written.setdefault(name, pl.Series(name, [None] * len(column), pl.String))
    series = pl.Series(name, column)
    if series.dtype.is_temporal():
        series = without_wild_dates(series, table)
    table.written.setdefault(name, series)
    if series.dtype == pl.String:
        absent = series.str.strip_chars().is_in(["", *options.missing])
        series = series.set(absent.fill_null(False), None)
        return series if name in table.categories else _timestamps_or_text(series, table)
    return screen_numbers(series, table, options) if series.dtype.is_numeric() else series


def _from_digits(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Doubles, unless they are long codes, which a double would alter."""
    if not pl.Series(text).str.contains(r"^-?[0-9]{16,}$").any():
        return text.cast(pa.float64())
    try:
        return text.cast(pa.int64())
    except pa.ArrowInvalid:
        return text


def _timestamps_or_text(series: pl.Series, table: Table) -> pl.Series:
    """ISO text with a zone, a fraction of a second or a space. Other ISO dates stay text."""
    if not series.str.contains(_ISO_MOMENT).all() or evident_form(series):
        return series
    if (moments := parse_dates(series, None)) is None:
        return series
    warn_of_stray_dates(series, moments, table)
    return moments


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    # Arrow cannot look up text that is stored as views, as Polars writes it.
    kind = pa.large_string() if column.type.value_type in _TEXT else column.type.value_type
    chunks = [chunk.dictionary.cast(kind).take(chunk.indices) for chunk in column.chunks]
    return pa.chunked_array(chunks, kind)
