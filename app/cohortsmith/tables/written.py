"""Cells as the file wrote them, before anything was inferred from the rest of their column.

A private fit reads these, so nothing here may let one row change how another is read. A column is
text, or has the type that the file declares for it. One with value labels is a struct of each
cell's `code` and `label`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl
from pydantic import BaseModel

from cohortsmith.errors import Notice
from cohortsmith.tables.columns import Column, exact_numbers
from cohortsmith.tables.numbers import STORED_POINT, read_each
from cohortsmith.tables.options import ReadOptions, Source, Table


class Reading(BaseModel):
    """What bears on a cell besides its own text: the uploader's `options`, and the file's form.

    A total's label would be in the `first_column`. Rows that `have_keys` each order their own.
    """

    options: ReadOptions = ReadOptions()
    delimiter: str | None = None
    first_column: str | None = None
    have_keys: bool = False

    @staticmethod
    def of(table: Table, options: ReadOptions) -> "Reading":
        return Reading(
            options=options,
            delimiter=table.source.delimiter,
            first_column=table.first_column,
            have_keys=table.rows_have_keys,
        )


@dataclass(frozen=True)
class WrittenTable:
    """Without a `reading` the cells were not kept, and `load` gives the table as it was typed."""

    dataset: str
    source: Source
    columns: Sequence[Column]
    warnings: Sequence[Notice]
    reading: Reading | None
    load: Callable[[Sequence[str]], pl.DataFrame]


def written_cells(table: Table, options: ReadOptions) -> pl.DataFrame:
    """Null where a cell is blank, or is one that `missing` names."""
    return pl.DataFrame(
        [_without_absent(table.written[name], options).alias(name) for name in table.frame.columns]
    )


def as_text(cells: pl.Series) -> pl.Series:
    return exact_numbers(cells).cast(pl.String).str.replace(STORED_POINT, ".", literal=True)


def _without_absent(cells: pl.Series, options: ReadOptions) -> pl.Series:
    if cells.dtype != pl.Struct:
        return cells.set(_is_absent(cells, options), None)
    codes, labels = cells.struct.unnest()
    absent = _is_absent(codes, options) | labels.is_in(options.missing).fill_null(False)
    codes, labels = codes.set(absent, None), labels.set(absent, None)
    return codes if options.value_labels is False else pl.DataFrame([codes, labels]).to_struct()


def _is_absent(cells: pl.Series, options: ReadOptions) -> pl.Series:
    absent, is_text = cells.is_null(), cells.dtype == pl.String
    if is_text:
        absent |= cells.str.strip_chars() == ""
    elif cells.dtype.is_float():
        absent |= cells.is_nan()
    if options.missing and (is_text or cells.dtype.is_numeric()):
        absent |= as_text(cells).str.strip_chars().is_in(options.missing)
        # -99 also names -99.0. A double cannot tell longer codes apart.
        codes = read_each(pl.Series(options.missing), options.decimal or ".").drop_nulls()
        numbers = read_each(cells, options.decimal or ".") if is_text else exact_numbers(cells)
        absent |= numbers.cast(pl.Float64).is_in(codes.filter(codes.abs() < 1e15).to_list())
    return absent.fill_null(True)
