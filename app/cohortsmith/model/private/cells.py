"""Reads cells as their domain declares, one at a time and without complaint.

A value depends on its own cell, its column's domain and the upload's explicit options. Whatever an
upload infers from a whole column, one subject could change for everyone.
"""

import math
import unicodedata

import numpy as np
import polars as pl

from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.private.fields import Declared
from cohortsmith.spec.base import Level, level_text
from cohortsmith.tables.columns import exact_numbers
from cohortsmith.tables.date_forms import as_dates
from cohortsmith.tables.dates import read_each_date
from cohortsmith.tables.missing import without_missing
from cohortsmith.tables.numbers import read_each, without_units
from cohortsmith.tables.options import Form
from cohortsmith.tables.written import Reading, as_text

_TRUTHS = {"true": "1", "false": "0"}


def read_cells(
    series: pl.Series, field: CohortField, reading: Reading, stand_in: float = math.nan
) -> Numbers:
    """Codes or numbers, with NaN for a missing one. An undeclared level becomes `stand_in`."""
    forms = _forms(series, field)
    values = pl.select(pl.coalesce(_read(form, field, reading) for form in forms)).to_series()
    if field.levels is not None and field.codes is not None:
        text = as_text(forms[-1]).str.strip_chars()
        absent = without_missing(text).is_null() & ~text.is_in(reading.options.not_missing)
        blank = math.nan if field.blank is None else field.codes[field.levels.index(field.blank)]
        values = values.fill_null(pl.Series(np.where(absent.fill_null(True), blank, stand_in)))
    return values.to_numpy().astype(np.float64)


def clamped(series: pl.Series, declared: Declared, reading: Reading) -> Numbers:
    values, span = (
        read_cells(series, declared.field, reading, declared.stand_in),
        declared.field.span,
    )
    if span is None or not declared.is_clamped:
        return values
    values = values.clip(*span)
    return values.round(declared.grid.decimals) if declared.grid.stride else values


def read_ids(series: pl.Series) -> pl.Series:
    """As they are written: 1.1 and 1.10 are two subjects."""
    return as_text(series.struct["code"] if series.dtype == pl.Struct else series)


def _forms(series: pl.Series, field: CohortField) -> list[pl.Series]:
    """The ways to take each cell, of which the first that can be read counts."""
    if series.dtype != pl.Struct:
        return [series]
    codes, labels = series.struct.unnest()
    if field.levels is None:
        return [labels, codes]
    # As an upload names two codes that have one label.
    return [labels + " (" + as_text(codes).str.strip_suffix(".0") + ")", labels, codes]


def _read(cells: pl.Series, field: CohortField, reading: Reading) -> pl.Series:
    """Null where a cell is not as declared."""
    if field.levels is None and field.type != "date" and cells.dtype.is_numeric():
        return exact_numbers(cells).cast(pl.Float64)
    text = exact_numbers(cells).cast(pl.String)
    held = text.drop_nulls().unique()
    if field.levels is not None:
        values = _levels(held, field, reading)
    elif field.type == "date":
        values = _days(held, reading)
    else:
        values = _numbers(held, field.span, reading)
    return text.replace_strict(held, values, default=None, return_dtype=pl.Float64).cast(pl.Float64)


def _levels(cells: pl.Series, field: CohortField, reading: Reading) -> pl.Series:
    pairs = list(zip(field.levels or [], field.codes or [], strict=True))[::-1]
    exact = {level_text(level): code for level, code in pairs}
    alike = {_plain(level): code for level, code in pairs}
    codes = [
        exact.get(cell, alike.get(_plain(cell), None if number is None else alike.get(number)))
        for cell, number in zip(as_text(cells), _numbers(cells, None, reading), strict=True)
    ]
    return pl.Series(codes, dtype=pl.Float64)


def _numbers(cells: pl.Series, bounds: tuple[float, float] | None, reading: Reading) -> pl.Series:
    """Where no option settles 1,209 or 1.209, the bounds do, or else the delimiter."""
    text = without_units(cells.str.strip_chars().str.to_lowercase().replace(_TRUTHS))
    if reading.options.decimal:
        return read_each(text, reading.options.decimal)
    dotted, commaed = read_each(text, "."), read_each(text, ",")
    low, high = bounds or (-math.inf, math.inf)
    has_comma, outside = text.str.contains(",", literal=True), ~dotted.is_between(low, high)
    # Semicolons part the cells where a comma is the decimal mark.
    by_comma = has_comma | outside if reading.delimiter == ";" else has_comma & outside
    return commaed.zip_with((by_comma & commaed.is_between(low, high)).fill_null(False), dotted)


def _days(cells: pl.Series, reading: Reading) -> pl.Series:
    """A partial date is the first day of its period."""
    text = as_text(cells).str.strip_chars().str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}).*", "$1")
    forms: tuple[Form, ...] = ("yyyymmdd", "iso", "excel")
    dates = pl.coalesce(
        *(as_dates(pl.lit(text), form) for form in forms),
        read_each_date(text, reading.options.dates),
    )
    return pl.select(dates.dt.date().cast(pl.Int32).cast(pl.Float64)).to_series()


def _plain(level: Level) -> str | float:
    """What stays of a level whatever its case, spacing or storage."""
    text = " ".join(unicodedata.normalize("NFKC", level_text(level)).casefold().split())
    try:
        return float(_TRUTHS.get(text, text))
    except ValueError:
        return text.removesuffix(".")
