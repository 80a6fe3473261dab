"""Reads JSON and NDJSON. Values are typed as a text file's cells are."""

import json
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO, Any

import polars as pl

from cohortsmith.tables.cells import type_columns
from cohortsmith.tables.formats.encoding import as_text, find_encoding
from cohortsmith.tables.formats.json_shapes import Row, rows_of
from cohortsmith.tables.formats.signatures import BETWEEN_VALUES
from cohortsmith.tables.limits import Limits
from cohortsmith.tables.numbers import STORED_POINT
from cohortsmith.tables.options import ReadOptions, Source, Table, unique_names, unreadable

_ROWS_AT_ONCE = 2000


def read_json(file: IO[bytes], options: ReadOptions, limits: Limits) -> Table:
    encoding, warnings = find_encoding(file, options.encoding)
    with as_text(file, encoding) as stream:
        text = stream.read()
    table = Table(pl.DataFrame(), Source(format="json", encoding=encoding), warnings)
    table.rows_have_keys = True
    try:
        columns, nested = _collect(_rows(text, table), limits)
        header = [_text(key).replace("\x00", "").strip() for key in columns]
    except json.JSONDecodeError as error:
        raise unreadable(
            f"The file is not valid JSON at line {error.lineno}, column {error.colno}: "
            f"{error.msg.removesuffix(' at')}. Mend it, or export it again."
        ) from None
    except (RecursionError, UnicodeError):
        raise unreadable(
            "The JSON is nested too deeply, or escapes half a character. Export it again, as a "
            "list of flat objects."
        ) from None
    del text
    names, renamed = unique_names(header)
    table.warnings += renamed
    table.written = _as_written(columns, header, names)
    plain = (cells.clear(len(cells)) if key in nested else cells for key, cells in columns.items())
    table.frame = pl.DataFrame(dict(zip(names, plain, strict=True)))
    for name, key in zip(names, columns, strict=True):
        if key in nested:
            table.mark_unusable(
                name,
                "unusable_column",
                f"Column {name!r} holds lists or objects, which cannot be modelled. Give each "
                "part a key of its own.",
            )
    type_columns(table, options)
    return table


def _as_written(
    columns: dict[str, pl.Series], header: list[str], names: list[str]
) -> dict[str, pl.Series]:
    """Keys that differ only in spacing are one column, whichever row came first with its own."""
    merged: dict[str, pl.Series] = {}
    for key, plain in sorted(zip(columns, header, strict=True)):
        cells = columns[key].set((columns[key] == "").fill_null(False), None)
        merged[plain] = merged[plain].fill_null(cells) if plain in merged else cells
    return {name: merged[plain] for name, plain in zip(names, header, strict=True)}


def _object(pairs: list[tuple[str, Any]]) -> Row:
    if len(row := dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise unreadable(f"An object has the key {key!r} more than once. Rename one of them.")
    return row


_DECODER = json.JSONDecoder(
    object_pairs_hook=_object,
    parse_int=str,
    parse_float=lambda number: number.replace(".", STORED_POINT),
    parse_constant=str,
)


def _skip(text: str, position: int) -> int:
    space = BETWEEN_VALUES.match(text, position)
    return space.end() if space else position


def _rows(text: str, table: Table) -> Iterator[Any]:
    start = _skip(text, 0)
    if text.startswith("[", start):
        return _items(text, start)
    values = _values(text, start)
    first = list(islice(values, 2))
    if len(first) == 2:
        table.source.format = "ndjson"
    return rows_of(first, values, table)


def _values(text: str, position: int) -> Iterator[Any]:
    while position < len(text):
        value, end = _DECODER.raw_decode(text, position)
        yield value
        position = _skip(text, end)


def _items(text: str, opening: int) -> Iterator[Any]:
    """A list's items one at a time, since all of them would take many times the file's size."""
    position = _skip(text, opening + 1)
    while not text.startswith("]", position):
        value, end = _DECODER.raw_decode(text, position)
        yield value
        position = _skip(text, end)
        if text.startswith(",", position):
            position = _skip(text, position + 1)
        elif not text.startswith("]", position):
            raise json.JSONDecodeError("Expecting ',' or ']'", text, position)
    if (end := _skip(text, position + 1)) < len(text):
        raise json.JSONDecodeError("Extra data", text, end)


def _collect(rows: Iterator[Any], limits: Limits) -> tuple[dict[str, pl.Series], set[str]]:
    """Each key's cells, missing where a row lacks it, and the keys that hold lists or objects."""
    columns: dict[str, pl.Series] = {}
    nested, count = set[str](), 0
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        for number, row in enumerate(batch, count + 1):
            if not isinstance(row, dict):
                raise unreadable(
                    f"Item {number} of the JSON is not an object. Upload an object for each row."
                )
        keys = dict.fromkeys(chain(columns, *batch))
        limits.check_shape(count + len(batch), len(keys))
        for key in keys:
            values = [row.get(key) for row in batch]
            if not {list, dict}.isdisjoint(map(type, values)):
                nested.add(key)
            if key not in columns:
                columns[key] = pl.Series(dtype=pl.String).clear(count)
            columns[key].append(
                pl.Series([*map(_text, values)], dtype=pl.String)
                .str.strip_chars()
                .str.strip_chars_end("\x00")
            )
        count += len(batch)
    return columns, nested


def _text(value: Any) -> str:
    if not isinstance(value, str):
        return str(value) if isinstance(value, bool) else ""
    if value.isascii():
        return value
    value.encode()  # refuses half a surrogate pair
    return unicodedata.normalize("NFC", value)
