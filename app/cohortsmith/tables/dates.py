"""Reads dates and timestamps."""

from datetime import date

import polars as pl

from cohortsmith.tables.options import unreadable

YEARS = (1850, 2150)
_UNAMBIGUOUS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d%b%Y",
    "%d-%b-%Y",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%d-%b-%y",
    "%d.%m.%Y",
    "%d.%m.%y",
    "%d%b%y",
)
_BY_ORDER = {
    "dmy": ("%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y"),
    "mdy": ("%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y"),
}
_CLOCKS = (
    " %H:%M:%S%.f",
    " %H:%M",
    " %I:%M:%S %p",
    " %I:%M %p",
    " %H:%M:%S%.f%#z",
    ":%H:%M:%S%.f",
)
_SHORT_YEAR = r"^[0-9]{1,2}([-/.][0-9A-Za-z]+[-/.]|[A-Za-z]{3})[0-9]{2}($|[ :])"
# 1.2.10 is a section or a version.
_OUTLINE_NUMBER = r"^([0-9]\.[0-9]{1,2}|[0-9]{2}\.[0-9])\.[0-9]{1,2}$"
_DATE_LIKE = (
    r"^([0-9]{1,5}[-/. ]?[0-9A-Za-z]{1,9}[-/. ]?[0-9]{1,5}|[A-Za-z]{3,9} [0-9]{1,2}, [0-9]+)"
)


def parse_dates(cells: pl.Series, order: str | None) -> pl.Series | None:
    """None unless most cells are dates. Those that are not, or have a wild year, become null."""
    filled = cells.count()
    if not filled or cells.str.contains(_DATE_LIKE).sum() < 0.8 * filled:
        return None
    readings = _in_each_order(cells, order)
    best = max(readings, key=pl.Series.count)
    other = min(reversed(readings), key=pl.Series.count)
    if best.count() < 0.8 * filled:
        return None
    if best.count() == other.count() and len(rows := (best != other).arg_true()):
        raise unreadable(
            f"In column {cells.name!r}, {cells[rows[0]]!r} may have the day or the month first. "
            "Upload again with dates=dmy or dates=mdy.",
            "dates",
        )
    best = _in_the_past(best, cells)
    midnight = (best.dt.truncate("1d") == best).all()
    return best.dt.date() if midnight else best


def read_each_date(cells: pl.Series, order: str | None) -> pl.Series:
    """Each cell by itself, as a timestamp. Without an `order`, 03/04/2020 is null."""
    readings = _in_each_order(cells, order)
    first, last = readings[0], readings[-1]
    return _in_the_past(first.fill_null(last).set((first != last).fill_null(False), None), cells)


def needs_order(cells: pl.Series) -> pl.Series:
    """Whether each is one date with the day first, and another with the month first."""
    first, last = _in_each_order(cells, None)
    return (first != last).fill_null(False)


def _in_each_order(cells: pl.Series, order: str | None) -> list[pl.Series]:
    text = cells.str.replace(r"([0-9])T([0-9])", "$1 $2").str.replace(_OUTLINE_NUMBER, "")
    return [
        _first_match(text, _UNAMBIGUOUS + formats)
        for name, formats in _BY_ORDER.items()
        if order in (None, name)
    ]


def _in_the_past(dates: pl.Series, cells: pl.Series) -> pl.Series:
    """The parser puts short years between 1969 and 2068, but what a study records has happened."""
    if not has_short_years(cells):
        return dates
    future = (dates.dt.year() > date.today().year) & cells.str.contains(_SHORT_YEAR)
    return dates.zip_with(~future.fill_null(False), dates.dt.offset_by("-100y"))


def has_short_years(cells: pl.Series) -> bool:
    return bool(cells.str.contains(_SHORT_YEAR).any())


def may_be_swapped(cells: pl.Series) -> bool:
    """A spreadsheet in another locale converts 03/04/2020, wrongly, and leaves 13/04/2020 alone."""
    days = cells.str.extract(r"^[0-9]{4}-[0-9]{2}-([0-9]{2})").drop_nulls()
    typed = cells.str.contains(r"^[0-9]{1,2}/[0-9]{1,2}/").any()
    return bool(typed and len(days) and (days <= "12").all())


def _first_match(text: pl.Series, formats: tuple[str, ...]) -> pl.Series:
    """Timestamps with an offset become UTC."""
    clocks = ("", *_CLOCKS) if text.str.contains(":", literal=True).any() else ("",)
    result = pl.Series(text.name, [None] * len(text), pl.Datetime("us"))
    for layout in (day + clock for day in formats for clock in clocks):
        parsed = text.str.to_datetime(layout, time_unit="us", strict=False).dt.replace_time_zone(
            None
        )
        result = result.zip_with(
            result.is_not_null() | ~parsed.dt.year().is_between(*YEARS).fill_null(False), parsed
        )
        if result.count() == text.count():
            break
    return result
