"""Translates the display format of a date or a time between SAS, Stata, SPSS and Excel."""

import re
from typing import Literal, NamedTuple

import polars as pl

from cohortsmith.tables.attributes import DATES_AS_TEXT
from cohortsmith.tables.formats.calendars import Kind, kind_of_format

Package = Literal["xpt", "dta", "sav", "xlsx"]


class _Style(NamedTuple):
    """One way of showing a value: the formats that do so, and each package's usual one."""

    formats: str
    xpt: str
    dta: str | None
    sav: str
    xlsx: str | None


# The first that matches is taken. The last of each kind matches any format.
_STYLES: dict[Kind, list[_Style]] = {
    "date": [
        _Style(
            r"MMDDYY|ADATE|%-?t?d[nN]+\W*[dD]",
            *("MMDDYY10.", "%tdNN/DD/CCYY", "ADATE10", r"mm\/dd\/yyyy"),
        ),
        _Style(
            r"DDMMYY|EDATE|%-?t?d[dD]+\W*[nN]",
            *("DDMMYY10.", "%tdDD/NN/CCYY", "EDATE10", r"dd\/mm\/yyyy"),
        ),
        _Style(
            r"YYMMDD|SDATE|(IS|[BE])8601|%-?t?d[cCyY]+\W*[nN]+\W*[dD]",
            *("YYMMDD10.", "%tdCCYY-NN-DD", "SDATE10", r"yyyy\-mm\-dd"),
        ),
        _Style(
            r"MONYY|MMYY|YYMM|YYMON|MOYR|%-?tm|%-?tdMon_CCYY$",
            *("MONYY7.", "%tdMon_CCYY", "MOYR8", r"mmm\ yyyy"),
        ),
        _Style("", "DATE9.", "%td", "DATE11", r"dd\-mmm\-yyyy"),
    ],
    "timestamp": [
        _Style(
            r"YMDHMS|(IS|[BE])8601|%-?t[cC][cCyY]+\W*[nN]",
            *("E8601DT19.", "%tcCCYY-NN-DD_HH:MM:SS", "YMDHMS19", r"yyyy\-mm\-dd\ hh:mm:ss"),
        ),
        _Style("", "DATETIME20.", "%tc", "DATETIME20", r"dd\-mmm\-yyyy\ hh:mm:ss"),
    ],
    # Times of day are read as seconds, which only SAS and SPSS can show as times.
    "time": [_Style("", "TIME8.", None, "TIME8", None)],
}
# What each package's files can store. Stata's months and quarters were read as days.
_STORABLE = {
    "xpt": re.compile(r"(?![DM]TIME)[A-Z][A-Z0-9]{0,6}[A-Z][0-9]{0,2}\.[0-9]?"),
    "dta": re.compile(r"%-?(t[cd]|d)[!-~]{0,50}"),
    "sav": re.compile(r"[A-Z]*(DATE|TIME|YR|HMS)([5-9]|[1-3][0-9]|40)(\.[0-9])?"),
}


def display_format(given: str | None, dtype: pl.DataType, package: Package) -> str | None:
    """The upload's own format where it is this package's, or else the nearest that it has."""
    kind: Kind
    if dtype.is_temporal():
        kind = "date" if dtype == pl.Date else "timestamp"
    elif given and dtype.is_numeric() and kind_of_format("xpt", given) == "time":
        kind = "time"
    else:
        return None
    if package == "xlsx":
        given = "E8601" if given in (None, DATES_AS_TEXT) else given
    elif given and _STORABLE[package].fullmatch(given) and kind_of_format(package, given) == kind:
        return given
    style = next(style for style in _STYLES[kind] if re.match(style.formats, given or ""))
    found: str | None = getattr(style, package)
    return found
