"""Writes CSV and NDJSON."""

import io
import re
from functools import lru_cache

import polars as pl

from cohortsmith.tables.writing.contents import Batches, Chunks

_FORMULA = r"^\s*[=@]|^[\t\r]|^\s*[+-]"
_HARMLESS = r"^([+-]+|[+-]/[+-]|[+-][0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?%?)$"


def write_csv(batches: Batches) -> Chunks:
    for position, batch in enumerate(batches):
        frame = pl.DataFrame(batch.rename_columns([str(k) for k in range(batch.num_columns)]))
        for k, dtype in enumerate(frame.dtypes):
            if dtype in (pl.String, pl.Categorical, pl.Enum):
                frame.replace_column(k, _as_plain_text(frame.to_series(k)))
        sink = io.BytesIO()
        if position == 0:
            sink.write(_header(tuple(batch.schema.names)))
        # Readers skip a blank line, so a lone missing cell is written as "".
        absent = '""' if frame.width == 1 else ""
        frame.write_csv(sink, include_header=False, null_value=absent)
        yield sink.getvalue()


@lru_cache(maxsize=32)  # it is a tenth of the work of a small request
def _header(names: tuple[str, ...]) -> bytes:
    return (",".join(map(_quoted, _as_plain_text(pl.Series(names)))) + "\n").encode()


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",\r\n]', name) else name


def _as_plain_text(column: pl.Series) -> pl.Series:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = column.cast(pl.String)
    levels = text.drop_nulls().unique()
    risky = levels.filter(levels.str.contains(_FORMULA) & ~levels.str.contains(_HARMLESS))
    return text.replace(risky, "'" + risky) if len(risky) else text


def write_ndjson(batches: Batches) -> Chunks:
    for batch in batches:
        sink = io.BytesIO()
        pl.DataFrame(batch).write_ndjson(sink)
        yield sink.getvalue()
