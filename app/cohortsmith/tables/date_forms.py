"""Dates that are held as numbers or as text, and that samples write in the same form."""

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import BaseModel

from cohortsmith.errors import RefusalError
from cohortsmith.spec.base import Level, level_text
from cohortsmith.tables.dates import YEARS
from cohortsmith.tables.names import is_named_as_date, is_named_as_id
from cohortsmith.tables.options import Form

Numbers = NDArray[np.float64]

# As Excel counts days, from 1910 to 2064. SAS and Stata counts stay under 30,000 until 2042.
DAY_COUNTS, _ONLY_EXCEL = (3654, 60_000), 30_000
_EXCEL_1970 = 25_569
_SECONDS_A_DAY = 86_400
# CDISC writes an unknown month before a known day as 2013---15.
_ISO = r"^([0-9]{4}(-[0-9]{2}(-[0-9]{2}(T[0-9]{2}(:[0-9]{2}){0,2})?)?)?)(---[0-9]{2})?$"
_START = "0000-01-01T00:00:00"
_DAY_LENGTH = 10
# By the length of the text. A month's is the shortest month's, so that no date leaves its own.
_SECONDS = {4: 365 * _SECONDS_A_DAY, 7: 28 * _SECONDS_A_DAY, 10: _SECONDS_A_DAY, 13: 3600, 16: 60}
_MOSTLY = 0.8
_FEW_PERIODS = 8
_MOST_ERAS, _FEWEST_IN_AN_ERA = 8, 50


class DateForm(BaseModel):
    """The method sees days since 1970, or seconds where the text has times.

    ISO text has `lengths`, and their `shares` in each era, since old dates are more often partial.
    `eras` are the values at which one gives way to the next.
    """

    form: Form
    lengths: list[int] = []
    eras: list[float] = []
    shares: list[list[float]] = []

    @staticmethod
    def of(series: pl.Series, form: Form) -> "DateForm":
        if form != "iso":
            return DateForm(form=form)
        text = _iso_text(series).filter(read_dates(series, form).is_not_null())
        lengths = text.str.len_bytes().to_numpy()
        found = DateForm(form=form, lengths=np.unique(lengths).tolist())
        values, count = found.encode(text), np.clip(len(text) // _FEWEST_IN_AN_ERA, 1, _MOST_ERAS)
        eras = np.array_split(np.argsort(values), count if len(found.lengths) > 1 else 1)
        found.eras = [float(values[rows[0]]) for rows in eras[1:]]
        found.shares = [
            [float(np.mean(lengths[rows] == k)) for k in found.lengths] for rows in eras
        ]
        return found

    @property
    def seconds_a_unit(self) -> int:
        return 1 if max(self.lengths, default=0) > _DAY_LENGTH else _SECONDS_A_DAY

    def moments(self, series: pl.Series) -> pl.Series:
        """A partial date is put somewhere in its period, so that none pile up on the first day."""
        starts = read_dates(series, self.form)
        if self.form != "iso":
            return starts
        periods = _iso_text(series).str.len_bytes().replace_strict(_SECONDS, default=0).to_numpy()
        later = (periods * _evenly(np.arange(len(series)))).astype(np.int64) * 10**6
        return starts + pl.Series(later).cast(pl.Duration("us"))

    def encode(self, series: pl.Series) -> Numbers:
        seconds = self.moments(series).dt.epoch("s").cast(pl.Float64).to_numpy()
        units = seconds / self.seconds_a_unit
        return np.asarray(np.round(units, 6) if self.form == "excel" else np.floor(units))

    def encode_value(self, value: Level) -> float:
        """One date, in the column's form or in ISO's."""
        cell = pl.Series([level_text(value)])
        moment = read_dates(cell, self.form).fill_null(read_dates(cell, "iso")).dt.epoch("s")[0]
        if moment is None:
            raise RefusalError(f"{value!r} is not a date. Write it as '2020-03-31'.")
        return float(moment // self.seconds_a_unit)

    def decode(self, values: Numbers) -> pl.Series:
        """`values` has no NaN."""
        if self.form == "excel":
            return pl.Series(np.round(values + _EXCEL_1970, 6))
        moments = pl.from_epoch(pl.Series((values * self.seconds_a_unit).astype(np.int64)), "s")
        if self.form == "yyyymmdd":
            return moments.dt.to_string("%Y%m%d")
        # By the value alone, so that a subject's date is written alike in every row.
        bounds = np.cumsum(self.shares, 1)[np.searchsorted(self.eras, values, "right"), :-1]
        lengths = np.array(self.lengths)[(_evenly(values)[:, None] >= bounds).sum(1)]
        return moments.dt.to_string("%Y-%m-%dT%H:%M:%S").str.head(pl.Series(lengths))


def read_dates(series: pl.Series, form: Form) -> pl.Series:
    """The start of each date, or null. Each cell is read by itself."""
    return pl.select(as_dates(pl.lit(series), form)).to_series().alias(series.name)


def as_dates(column: pl.Expr, form: Form) -> pl.Expr:
    text = column.cast(pl.String).str.strip_suffix(".0")
    if form == "excel":
        days = text.cast(pl.Float64, strict=False)
        days = pl.when(days.is_between(1, 100_000)).then(days - _EXCEL_1970)
        moments = ((days * _SECONDS_A_DAY).round().cast(pl.Int64) * 10**6).cast(pl.Datetime("us"))
    elif form == "yyyymmdd":
        moments = text.str.extract("^([0-9]{8})$").str.to_datetime(
            "%Y%m%d", time_unit="us", strict=False
        )
    else:
        given = text.str.extract(_ISO)
        whole = given + pl.lit(_START).str.slice(given.str.len_bytes())
        moments = whole.str.to_datetime("%Y-%m-%dT%H:%M:%S", time_unit="us", strict=False)
    return pl.when(moments.dt.year().is_between(*YEARS)).then(moments)


def possible_form(series: pl.Series) -> Form | None:
    """The form in which every value is a date, for a column that is said to hold dates."""
    forms: tuple[Form, ...] = ("yyyymmdd", "iso", "excel")
    if series.dtype != pl.String and not series.dtype.is_numeric():
        return None
    return next((f for f in forms if read_dates(series, f).count() == series.count() > 0), None)


def evident_form(series: pl.Series) -> Form | None:
    """The form in which most values are dates, where they can hardly be anything else."""
    name, head = series.name, series.drop_nulls().head(1000)
    if is_named_as_id(name) or head.is_empty():
        return None
    if series.dtype != pl.String and not series.dtype.is_numeric():
        return None
    if (dates := read_dates(head, "yyyymmdd")).count() >= _MOSTLY * len(head):
        # 20210101 to 20210128 may as well number one site's subjects.
        months = read_dates(series, "yyyymmdd").drop_nulls().dt.truncate("1mo")
        return "yyyymmdd" if months.n_unique() > 1 or is_named_as_date(dates.name) else None
    if series.dtype == pl.String:
        return "iso" if _is_iso(series) else None
    counts = series.drop_nulls().cast(pl.Float64)
    if is_named_as_date(name) and counts.is_between(*DAY_COUNTS).all():
        return "excel" if (counts >= _ONLY_EXCEL).any() else None
    return None


def is_partial_iso(cells: pl.Series) -> bool:
    """Whether it holds ISO dates of which some lack their day."""
    if not cells.str.contains(r"^[0-9]{4}(-[0-9]{2}|---[0-9]{2})?$").any() or not _is_iso(cells):
        return False
    partial = _iso_text(cells).str.len_bytes() < _DAY_LENGTH
    return bool((partial & read_dates(cells, "iso").is_not_null()).any())


def _is_iso(cells: pl.Series) -> bool:
    held = cells.drop_nulls()
    if not held.str.contains(r"^[0-9]{4}-[0-9]{2}").any():
        return False
    valid = read_dates(held, "iso").is_not_null()
    # 2012-13 is a season or a subject, and then so is 2011-12.
    if valid.sum() < _MOSTLY * len(held) or (~valid & held.str.contains(r"^\d{4}-\d{2}$")).any():
        return False
    distinct = held.n_unique()
    is_period = distinct <= min(_FEW_PERIODS, len(held) // 2)
    return not is_period or bool((held.str.len_bytes() >= _DAY_LENGTH).any())


def _iso_text(series: pl.Series) -> pl.Series:
    return series.cast(pl.String).str.strip_suffix(".0").str.extract(_ISO)


def _evenly(numbers: NDArray[np.generic]) -> Numbers:
    """Multiples of the golden ratio, which fill 0 to 1 evenly over any run of whole numbers."""
    return np.asarray(numbers, np.float64) * 0.6180339887498949 % 1
