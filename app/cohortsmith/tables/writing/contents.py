"""What a writer is told of a table before its rows, and what it gives back."""

from collections.abc import Collection, Generator, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import pyarrow as pa

from cohortsmith.spec.base import Level
from cohortsmith.tables.attributes import Attributes

Batches = Iterator[pa.RecordBatch]
Chunks = Generator[bytes, None, None]
Scale = Literal["nominal", "ordinal", "scale"]  # SPSS's levels of measurement


@dataclass(frozen=True)
class OutputColumn:
    """`values` are its levels, or else its extremes: the widest text, or the ends of its range.

    They let a format set its widths, or refuse the column, before there is a row.
    """

    name: str
    attributes: Attributes
    values: Sequence[Level] = ()
    scale: Scale = "scale"

    @property
    def texts(self) -> list[str]:
        return [value for value in self.values if isinstance(value, str)]

    @property
    def width(self) -> int:
        """The bytes of its widest text."""
        return max([1, *(len(text.encode()) for text in self.texts)])


@dataclass(frozen=True)
class Title:
    """`created` stands for the time of writing, so that one request always gives the same bytes."""

    name: str = "table"
    label: str = ""
    created: datetime = datetime(2000, 1, 1)


@dataclass(frozen=True)
class Contents:
    """`rows` is None where it is not known until they have been made."""

    title: Title
    columns: Sequence[OutputColumn]
    rows: int | None = None

    @classmethod
    def of_batch(cls, title: Title, batch: pa.RecordBatch) -> "Contents":
        """For a table that is all in one batch."""
        columns = []
        for name, array in zip(batch.schema.names, batch.columns, strict=True):
            values = [v for v in array.unique().to_pylist() if isinstance(v, int | float | str)]
            columns.append(OutputColumn(name, Attributes(), values))
        return cls(title, columns, batch.num_rows)


@dataclass(frozen=True)
class Output:
    """`warnings` are the codes of what was changed to suit the format. A stream has no `size`."""

    chunks: Chunks
    warnings: Collection[str] = ()
    size: int | None = None
