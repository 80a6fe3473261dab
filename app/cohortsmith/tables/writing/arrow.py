"""Writes Arrow and Parquet, with each column's attributes as its field's metadata."""

from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cohortsmith.tables.writing.contents import Batches, Chunks, Contents, Output
from cohortsmith.tables.writing.outlet import Outlet

_ROW_GROUP_BYTES = 2**23


def write_arrow(batches: Batches, contents: Contents) -> Output:
    return Output(_through(pa.ipc.new_stream, _labelled(batches, contents), 0))


def write_parquet(batches: Batches, contents: Contents) -> Output:
    return Output(_through(pq.ParquetWriter, _labelled(batches, contents), _ROW_GROUP_BYTES))


def _labelled(batches: Batches, contents: Contents) -> Batches:
    metadata = [column.attributes.as_metadata() for column in contents.columns]
    for batch in batches:
        fields = zip(batch.schema, metadata, strict=True)
        schema = pa.schema([field.with_metadata(own) if own else field for field, own in fields])
        yield pa.record_batch(batch.columns, schema=schema)


def _through(open_writer: Callable[..., Any], batches: Batches, group_bytes: int) -> Chunks:
    outlet, first = Outlet(), next(batches)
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
