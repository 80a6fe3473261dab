"""Writes batches of rows as a stream of bytes, without holding more than a few."""

import io
import re
from collections.abc import Callable, Generator, Iterator
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from cohortsmith.spec.queries import TableFormat

MEDIA_TYPES: dict[TableFormat, str] = {
    "csv": "text/csv",
    "ndjson": "application/x-ndjson",
    "arrow": "application/vnd.apache.arrow.stream",
    "parquet": "application/vnd.apache.parquet",
}
_ROW_GROUP_BYTES = 2**23
_FORMULA = r"^\s*[=@]|^[\t\r]|^\s*[+-]"
_HARMLESS = r"^([+-]+|[+-]/[+-]|[+-][0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?%?)$"

Batches = Iterator[pa.RecordBatch]
Chunks = Generator[bytes, None, None]


def write_stream(batches: Batches, format: TableFormat) -> Chunks:
    """There must be a first batch, since it gives the columns."""
    return _WRITERS[format](batches)


def _csv(batches: Batches) -> Chunks:
    for position, batch in enumerate(batches):
        numbered = pl.DataFrame(batch.rename_columns([str(k) for k in range(batch.num_columns)]))
        frame = pl.DataFrame([_as_plain_text(column) for column in numbered])
        sink = io.BytesIO()
        if position == 0:
            names = _as_plain_text(pl.Series(batch.schema.names))
            sink.write((",".join(map(_quoted, names)) + "\n").encode())
        # Readers skip a blank line, so a lone missing cell is written as "".
        absent = '""' if frame.width == 1 else ""
        frame.write_csv(sink, include_header=False, null_value=absent)
        yield sink.getvalue()


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",\r\n]', name) else name


def _as_plain_text(column: pl.Series) -> pl.Series:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not (column.dtype == pl.String or isinstance(column.dtype, pl.Categorical | pl.Enum)):
        return column
    text = column.cast(pl.String)
    levels = text.drop_nulls().unique()
    risky = levels.filter(levels.str.contains(_FORMULA) & ~levels.str.contains(_HARMLESS))
    return text.replace(risky, "'" + risky) if len(risky) else text


def _ndjson(batches: Batches) -> Chunks:
    for batch in batches:
        sink = io.BytesIO()
        pl.DataFrame(batch).write_ndjson(sink)
        yield sink.getvalue()


class _Outlet(io.RawIOBase):
    """A file that hands over what was written to it, and keeps nothing."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._parts.append(bytes(data))
        return len(self._parts[-1])

    def drain(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)


def _arrow(batches: Batches) -> Chunks:
    return _through(pa.ipc.new_stream, batches, 0)


def _parquet(batches: Batches) -> Chunks:
    return _through(pq.ParquetWriter, batches, _ROW_GROUP_BYTES)


def _through(open_writer: Callable[..., Any], batches: Batches, group_bytes: int) -> Chunks:
    outlet, first = _Outlet(), next(batches)
    with open_writer(outlet, first.schema) as writer:
        # The first batch goes alone, so that the first byte never waits for a whole group.
        writer.write_batch(first)
        yield outlet.drain()
        group: list[pa.RecordBatch] = []
        for batch in batches:
            group.append(batch)
            if len(group) * batch.nbytes >= group_bytes:
                writer.write_table(pa.Table.from_batches(group))
                group = []
                yield outlet.drain()
        if group:
            writer.write_table(pa.Table.from_batches(group))
    yield outlet.drain()


_WRITERS: dict[TableFormat, Callable[[Batches], Chunks]] = {
    "csv": _csv,
    "ndjson": _ndjson,
    "arrow": _arrow,
    "parquet": _parquet,
}
