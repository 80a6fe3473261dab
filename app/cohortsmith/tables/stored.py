"""Screens the columns that a file stores as numbers or dates."""

import polars as pl

from cohortsmith.tables.columns import exact_numbers, is_too_long
from cohortsmith.tables.dates import YEARS
from cohortsmith.tables.options import ReadOptions, Table


def screen_numbers(series: pl.Series, table: Table, options: ReadOptions) -> pl.Series:
    """With one way of being missing."""
    if options.missing:
        codes = pl.Series(options.missing).cast(pl.Float64, strict=False).drop_nulls().to_list()
        absent = exact_numbers(series).cast(pl.Float64).is_in(codes)
        if is_too_long(series):
            absent = series.cast(pl.String).is_in(options.missing)
        series = series.set(absent.fill_null(False), None)
    if series.dtype.is_float():
        series = series.fill_nan(None)
        if len(rows := series.is_infinite().arg_true()):
            table.mark_unusable(
                series.name,
                "stray_cells",
                f"Column {series.name!r} is infinite in row {rows[0] + 1}. Correct it, or upload "
                "with missing=inf&missing=-inf.",
            )
    return series


def without_wild_dates(series: pl.Series, table: Table) -> pl.Series:
    # Compared as stored, since a year past the calendar's end cannot be worked out.
    bounds = pl.Series([f"{YEARS[0]}-01-01", f"{YEARS[1] + 1}-01-01"]).str.to_date()
    low, high = bounds.cast(series.dtype).to_physical()
    wild = ~series.to_physical().is_between(low, high, closed="left").fill_null(True)
    if len(rows := wild.arg_true()):
        table.warn(
            "stray_cells",
            f"Column {series.name!r} holds dates, but {len(rows)} are not between the years "
            f"{YEARS[0]} and {YEARS[1]}: row {', '.join(str(row + 1) for row in rows.head(5))}. "
            "They are read as missing.",
        )
    return series.set(wild, None)
