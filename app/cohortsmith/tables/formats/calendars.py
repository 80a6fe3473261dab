"""SAS, Stata and SPSS store dates as numbers. A column's display format says what they count."""

import re
from datetime import date
from typing import Literal

import polars as pl

Kind = Literal["date", "timestamp", "time"]

_SECONDS_A_DAY = 86_400
_SAS_AND_STATA_EPOCH = (date(1960, 1, 1) - date(1970, 1, 1)).days * _SECONDS_A_DAY
_SPSS_EPOCH = (date(1582, 10, 14) - date(1970, 1, 1)).days * _SECONDS_A_DAY
# Further than any date that is kept, and within what a timestamp holds.
_FURTHEST_SECONDS = 1e12

_SAS_DATES = re.compile(
    r"(DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]"
    r"|WORDDAT[EX]|YEAR|YYMON|MINGUO|NENGO|NLDATE(?!TM)[A-Z]*|(EUR|[A-Z]{3})DF(DD|DE|MY|WDX|WKX)"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(IS|[BE])8601DA)[0-9.]*"
)
_SAS_MOMENTS = re.compile(
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
    r"|(IS|[BE])8601(D[NTXZ]|LX))[0-9.]*"
)
_SPSS_DATES = re.compile(r"([AEJS]?DATE|MOYR|QYR|WKYR)[0-9.]*")
_SPSS_MOMENTS = re.compile(r"(DATETIME|YMDHMS)[0-9.]*")
_CLOCK = re.compile(
    r"([DM]?TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM[A-Z]*|(IS|[BE])8601(T[MXZ]|LZ))[0-9.]*"
)
_STATA = re.compile(r"%-?(?:t([cCdwmqh])|(d))")
_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}


def is_clock_time(display: str) -> bool:
    return bool(_CLOCK.fullmatch(display.upper()))


def kind_of_format(package: str, display: str) -> Kind | None:
    """What a format shows, if it is one of the package's formats for dates or times."""
    if package == "dta":
        match = _STATA.match(display)
        return None if match is None else "timestamp" if match[1] in ("c", "C") else "date"
    dates, moments = (
        (_SPSS_DATES, _SPSS_MOMENTS) if package == "sav" else (_SAS_DATES, _SAS_MOMENTS)
    )
    kinds: dict[Kind, re.Pattern[str]] = {"date": dates, "timestamp": moments, "time": _CLOCK}
    return next((kind for kind, own in kinds.items() if own.fullmatch(display.upper())), None)


def date_format(package: str, display: str) -> str | None:
    """A format of dates or times as its package's programs write it. None for any other."""
    if kind_of_format(package, display) is None:
        return None
    if package == "dta":
        return display
    return display.upper() + ("" if package == "sav" or "." in display else ".")


def as_dates(numbers: pl.Series, package: str, display: str) -> pl.Series | None:
    """None unless the format is one of dates or timestamps."""
    if package == "dta":
        return _stata(numbers, match[1] or match[2]) if (match := _STATA.match(display)) else None
    display = display.upper()
    if package == "sav":
        if _SPSS_DATES.fullmatch(display):
            return _moments(numbers, _SPSS_EPOCH).dt.date()
        return _moments(numbers, _SPSS_EPOCH) if _SPSS_MOMENTS.fullmatch(display) else None
    if _SAS_DATES.fullmatch(display):
        return _days(numbers)
    return _moments(numbers, _SAS_AND_STATA_EPOCH) if _SAS_MOMENTS.fullmatch(display) else None


def _stata(numbers: pl.Series, unit: str) -> pl.Series:
    """A week, month, quarter or half-year becomes its first day."""
    if unit in "cC":
        return _moments(numbers / 1000, _SAS_AND_STATA_EPOCH)
    if unit == "d":
        return _days(numbers)
    each = _PERIODS_A_YEAR[unit]
    periods = pl.lit(numbers.clip(-1900 * each, 7000 * each).floor().cast(pl.Int64))
    year, within = 1960 + periods // each, periods % each
    if unit == "w":
        first = pl.date(year, 1, 1) + pl.duration(weeks=within)
    else:
        first = pl.date(year, within * (12 // each) + 1, 1)
    return pl.select(first.alias(numbers.name)).to_series()


def _days(days: pl.Series) -> pl.Series:
    return _moments(days * _SECONDS_A_DAY, _SAS_AND_STATA_EPOCH).dt.date()


def _moments(seconds: pl.Series, epoch: int) -> pl.Series:
    since_1970 = (seconds + epoch).clip(-_FURTHEST_SECONDS, _FURTHEST_SECONDS)
    # To the millisecond: a double this large holds little more.
    return ((since_1970 * 1000).round().cast(pl.Int64) * 1000).cast(pl.Datetime("us"))
