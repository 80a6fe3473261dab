"""What a table of any number of rows a subject has beyond its columns: terms, order and flags."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from pydantic import BaseModel

from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.linked.known import gathered
from cohortsmith.model.linked.terms import Strata, Terms
from cohortsmith.model.rules.columns import Coding
from cohortsmith.rules.columns import Flags, Positions
from cohortsmith.spec.base import Level


class FirstFlag(BaseModel):
    """A column that is `raised` in a subject's first row of each value of `by`, among the rows
    that have the values in `where`. It is `lowered` in all others.
    """

    raised: Level
    lowered: Level | None
    by: str | None = None
    where: dict[str, Level] = {}

    def among(self, columns: Mapping[str, pl.Series], rows: int) -> Flags:
        return _all_equal(columns, self.where, rows)

    def groups(self, columns: Mapping[str, pl.Series], subjects: Positions) -> Positions:
        if self.by is None:
            return subjects
        values = columns[self.by].rank("dense").fill_null(0).to_numpy().astype(np.intp)
        return np.asarray(subjects * (values.max(initial=0) + 1) + values)

    def values(self, columns: Mapping[str, pl.Series], subjects: Positions) -> pl.Series:
        """Of rows in order of time."""
        rows = np.flatnonzero(self.among(columns, len(subjects)))
        places = np.zeros(len(subjects), np.intp)
        places[rows[np.unique(self.groups(columns, subjects)[rows], return_index=True)[1]]] = 1
        return pl.Series([self.lowered, self.raised]).gather(places)


class Arms(BaseModel):
    """Groups subjects by a treatment's `levels`, or by the `edges` between its doses."""

    treatment: str
    levels: list[Level] | None = None
    edges: list[float] = []

    @property
    def count(self) -> int:
        return len(self.levels or [*self.edges, 0])

    def of(self, series: pl.Series) -> Positions:
        if self.levels is None:
            doses = series.cast(pl.Float64).fill_null(0).to_numpy()
            return np.searchsorted(self.edges, doses)
        levels = pl.Series(self.levels, dtype=series.dtype, strict=False)
        places = series.replace_strict(levels, range(len(levels)), default=0)
        return places.fill_null(0).to_numpy().astype(np.intp)


class FirstEvent(BaseModel):
    """Subjects whose `status` is `level` have a row with the `term` and the values in `where`, and
    the first such is at their `time`. No others have one.

    `is_first` and `has_term` name flags of each row, which its drawn columns read.
    """

    time: str
    status: str
    level: Level
    term: dict[str, Level]
    where: dict[str, Level]
    is_first: str = ""
    has_term: str = ""

    def had(self, known: Mapping[str, pl.Series]) -> Flags:
        return _all_equal(known, {self.status: self.level}, len(known[self.status]))

    def flags(
        self, known: Mapping[str, pl.Series], columns: Mapping[str, pl.Series], subjects: Positions
    ) -> dict[str, pl.Series]:
        """That row is drawn before its subject's others."""
        is_first = self.had(known)[subjects] & (first_rows(subjects) < 0)
        has_term = _all_equal(columns, self.term, len(subjects))
        return {self.is_first: pl.Series(is_first), self.has_term: pl.Series(has_term)}

    def counted(self, columns: Mapping[str, pl.Series], rows: int) -> Flags:
        return _all_equal(columns, self.term | self.where, rows)


def _all_equal(columns: Mapping[str, pl.Series], levels: Mapping[str, Level], rows: int) -> Flags:
    chosen = np.ones(rows, np.bool_)
    for name, level in levels.items():
        chosen &= (columns[name] == level).fill_null(False).to_numpy()
    return chosen


class Occurrences(BaseModel):
    """Rows are in order of `time`. A subject's time at risk is the column `at_risk`, which runs
    from `start` to `end` where it is made from dates.

    `earlier` names, for some columns, what holds their value in the subject's first row drawn.
    """

    time: str
    arms: Arms
    at_risk: str | None = None
    start: CohortField | None = None
    end: CohortField | None = None
    terms: list[Terms] = []
    firsts: dict[str, FirstFlag] = {}
    event: FirstEvent | None = None
    earlier: dict[str, str] = {}

    def strata(self, known: Mapping[str, pl.Series], subjects: Positions) -> Strata:
        """Of rows in the order in which they are drawn."""
        had = self.event.had(known)[subjects] if self.event else np.zeros(len(subjects), np.bool_)
        arms = self.arms.of(known[self.arms.treatment])[subjects]
        return Strata(
            arms, had.astype(np.intp) + (had & (first_rows(subjects) < 0)), self.arms.count
        )

    def time_at_risk(self, known: Mapping[str, pl.Series]) -> dict[str, pl.Series]:
        if not (self.at_risk and self.start and self.end):
            return {}
        start, end = (as_numbers(each, known[each.name]) for each in (self.start, self.end))
        return {self.at_risk: pl.Series(end - start).fill_nan(None)}

    def with_earlier(
        self, columns: Mapping[str, pl.Series], places: Positions
    ) -> dict[str, pl.Series]:
        return {name: gathered(columns[own], places) for own, name in self.earlier.items()}


def as_numbers(field: CohortField, series: pl.Series) -> Numbers:
    """Dates are in days."""
    return Coding(field).numbers(field.encode(series))


def first_rows(subjects: Positions) -> Positions:
    """For each row, its subject's first, or -1 for that one itself."""
    firsts = np.searchsorted(subjects, subjects)
    return np.where(firsts == np.arange(len(subjects)), -1, firsts)
