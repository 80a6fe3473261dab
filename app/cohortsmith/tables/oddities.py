"""Finds dates held as numbers or text, and warns of columns that were probably meant otherwise."""

import polars as pl

from cohortsmith.tables.date_forms import DAY_COUNTS, evident_form, read_dates
from cohortsmith.tables.names import is_named_as_date
from cohortsmith.tables.numbers import STORED_POINT
from cohortsmith.tables.options import Table

_DAYS_A_YEAR = 365
_SPREADSHEET_DIGITS = 15


def review_columns(table: Table) -> None:
    for series in table.frame:
        name = series.name
        if name in table.problems or name in table.orders or not series.count():
            continue
        if series.dtype.is_temporal():
            _outlying_dates(series, table)
        elif form := evident_form(series):
            table.date_forms[name], dates = form, read_dates(series, form)
            warn_of_stray_dates(series.cast(pl.String), dates, table)
            table.frame = table.frame.with_columns(series.set(dates.is_null(), None))
            _outlying_dates(dates, table)
            if form == "excel":
                table.warn(
                    "dates_as_numbers",
                    f"Column {name!r} is read as dates that Excel counts in days. If it holds "
                    "other numbers, set its type in the study's `types`.",
                )
        elif series.dtype.is_numeric() and is_named_as_date(name):
            _day_counts(series, table)
        elif series.dtype.is_float() and table.source.format in ("csv", "xlsx", "xls"):
            _rounded_codes(series, table)


def strays(cells: pl.Series, parsed: pl.Series) -> str:
    """Names the cells that could not be parsed."""
    rows = (cells.is_not_null() & parsed.is_null()).arg_true()
    written = cells.gather(rows.head(5)).str.replace(STORED_POINT, ".", literal=True)
    first = zip(rows.head(5), written, strict=True)
    shown = ", ".join(f"{cell[:30]!r} in row {row + 1}" for row, cell in first)
    return f"{len(rows)} cell(s) are not: {shown}" if len(rows) else ""


def warn_of_stray_dates(cells: pl.Series, dates: pl.Series, table: Table) -> None:
    if found := strays(cells, dates):
        table.warn(
            "stray_cells",
            f"Column {cells.name!r} holds dates, but {found}. They are read as missing.",
        )


def _outlying_dates(series: pl.Series, table: Table) -> None:
    """A mistyped year, such as 2102 for 2012, that is still a possible one."""
    dates = series.dt.date()
    days = dates.to_physical()
    ranked = days.drop_nulls().sort()
    low, high = ranked[len(ranked) // 4], ranked[3 * (len(ranked) - 1) // 4]
    reach = max(5 * _DAYS_A_YEAR, 10 * (high - low))
    if len(ranked) >= 5 and len(rows := (~days.is_between(low - reach, high + reach)).arg_true()):
        shown = ", ".join(f"{dates[row]} in row {row + 1}" for row in rows.head(5))
        table.warn(
            "outlying_dates",
            f"In column {series.name!r}, {len(rows)} date(s) are years away from the rest: "
            f"{shown}. They were kept; correct any that is mistyped.",
        )


def _day_counts(series: pl.Series, table: Table) -> None:
    if series.cast(pl.Float64).is_between(*DAY_COUNTS).all():
        table.warn(
            "dates_as_numbers",
            f"Column {series.name!r} is named as a date but holds numbers such as "
            f"{series.drop_nulls()[0]}, and was read as numbers. If they count days as Excel does, "
            "make it a date in the study's `types`.",
        )


def _rounded_codes(series: pl.Series, table: Table) -> None:
    if series.is_between(10.0**_SPREADSHEET_DIGITS, 1e20).all():
        table.warn(
            "rounded_codes",
            f"Column {series.name!r} holds numbers such as {series.drop_nulls()[0]:g}. If they are "
            "codes, a spreadsheet has cut their last digits: save them as text.",
        )
