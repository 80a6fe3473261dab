"""Warns of columns that were read as written, but were probably meant otherwise."""

import re

import polars as pl

from cohortsmith.tables.options import Table

_DATE_NAME = re.compile(r"(?i:(^|[\W_])(date|datum|dob|dt)($|[\W_0-9])|date$)|^[A-Z0-9]+DT$")
# As a spreadsheet counts days, from 1910 to 2064.
_SERIALS = (3654, 60_000)
_DAYS_A_YEAR = 365


def warn_of_oddities(table: Table) -> None:
    for series in table.frame:
        if series.name in table.problems or not series.count():
            continue
        if series.dtype.is_temporal():
            _outlying_dates(series, table)
        elif series.dtype.is_numeric() and _DATE_NAME.search(series.name):
            _day_counts(series, table)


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
    if series.cast(pl.Float64).is_between(*_SERIALS).all():
        table.warn(
            "dates_as_numbers",
            f"Column {series.name!r} is named as a date but holds numbers such as "
            f"{series.drop_nulls()[0]}, and was read as numbers. If they count days, format the "
            "column as dates and save it again.",
        )
