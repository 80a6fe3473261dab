"""Reads cells as their domain declares, one at a time and without complaint.

One odd cell changes the type that an upload finds for its whole column, so no rule here may
depend on that type.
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
from cohortsmith.tables.missing import without_missing
from cohortsmith.tables.numbers import read_each
from cohortsmith.tables.options import Form

_TRUTHS = {"true": "1", "false": "0"}


def read_cells(series: pl.Series, field: CohortField, stand_in: float = math.nan) -> Numbers:
    """Codes or numbers, with NaN for a missing one. An undeclared level becomes `stand_in`."""
    if field.levels is None or field.codes is None:
        numbers = _days(series) if field.type == "date" else _numbers(series)
        return numbers.cast(pl.Float64).to_numpy().astype(np.float64)
    text, pairs = _text(series), list(zip(field.levels, field.codes, strict=True))[::-1]
    exact = {level_text(level): code for level, code in pairs}
    alike = {_plain(level): code for level, code in pairs}
    text = text if field.blank is None else text.fill_null("")
    held = text.drop_nulls().unique()
    codes = [
        exact.get(cell, alike.get(_plain(cell), math.nan if blank else stand_in))
        for cell, blank in zip(held, without_missing(held).is_null(), strict=True)
    ]
    coded = text.replace_strict(held, pl.Series(codes, dtype=pl.Float64), default=None)
    return coded.cast(pl.Float64).to_numpy().astype(np.float64)


def clamped(series: pl.Series, declared: Declared) -> Numbers:
    values, span = read_cells(series, declared.field, declared.stand_in), declared.field.span
    if span is None:
        return values
    values = values.clip(*span)
    return values.round(declared.grid.decimals) if declared.grid.stride else values


def _text(series: pl.Series) -> pl.Series:
    return exact_numbers(series).cast(pl.String)


def _numbers(series: pl.Series) -> pl.Series:
    if series.dtype.is_numeric():
        return exact_numbers(series)
    return read_each(_text(series).str.strip_chars().str.to_lowercase().replace(_TRUTHS))


def _days(series: pl.Series) -> pl.Series:
    """A partial date is the first day of its period."""
    text = _text(series).str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}).*", "$1")
    forms: tuple[Form, ...] = ("yyyymmdd", "iso", "excel")
    dates = pl.coalesce(as_dates(pl.lit(text), form) for form in forms)
    return pl.select(dates.dt.date().cast(pl.Int32)).to_series()


def _plain(level: Level) -> str | float:
    """What stays of a level whatever its case, spacing or storage."""
    text = " ".join(unicodedata.normalize("NFKC", level_text(level)).casefold().split())
    try:
        return float(_TRUTHS.get(text, text).replace(",", "."))
    except ValueError:
        return text.removesuffix(".")
