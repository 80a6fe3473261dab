"""Reads an upload's column as a fitted column, which another file may have typed otherwise."""

from contextlib import suppress

import numpy as np
import polars as pl

from cohortsmith.errors import RefusalError
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.spec.base import Level
from cohortsmith.tables.columns import exact_numbers
from cohortsmith.tables.date_forms import possible_form, read_dates
from cohortsmith.tables.levels import find_level

_SECONDS_A_DAY = 86_400


def codes_of(field: CohortField, cells: pl.Series) -> Numbers:
    """NaN where a cell is missing, or is no value of this column."""
    cells = exact_numbers(cells)
    if field.levels is not None:
        return _level_codes(field, cells.cast(pl.String) if cells.dtype.is_temporal() else cells)
    if field.type == "date":
        return _date_codes(field, cells)
    if cells.dtype.is_temporal():
        return np.full(len(cells), np.nan)
    numbers = cells.cast(pl.Float64, strict=False).to_numpy()
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _level_codes(field: CohortField, cells: pl.Series) -> Numbers:
    def code(value: Level | None) -> float:
        with suppress(RefusalError):
            if value is not None and field.levels and field.codes:
                return field.codes[find_level(value, field.levels, field.name)]
        return np.nan

    distinct = cells.drop_nulls().unique().sort()
    codes = np.array([code(field.blank), *map(code, distinct)])
    return np.asarray(codes[cells.rank("dense").fill_null(0).to_numpy()], np.float64)


def _date_codes(field: CohortField, cells: pl.Series) -> Numbers:
    own = field.date_form
    if not cells.dtype.is_temporal():
        if own and read_dates(cells, own.form).count():
            return own.encode(cells)
        cells = read_dates(cells, possible_form(cells) or "iso")
    unit = own.seconds_a_unit if own else _SECONDS_A_DAY if field.dtype == "date32" else 1
    return np.asarray(cells.dt.epoch("s").cast(pl.Float64).to_numpy() // unit, np.float64)


def with_words(field: CohortField, cells: pl.Series, written: pl.Series) -> pl.Series:
    """An upload may take `None` or `NA` for a blank, where the fit knows it as a level."""
    if written.dtype != pl.String:
        return cells
    words = written.str.strip_chars()
    is_level = cells.is_null() & words.is_in([str(level) for level in field.levels or ()])
    return cells.cast(pl.String).fill_null(words.set(~is_level, None)) if is_level.any() else cells
