"""What is known of some subjects, real or synthetic, as their tables are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from cohortsmith.model.layout import CohortLayout
from cohortsmith.rules.columns import Flags, Positions
from cohortsmith.tables.columns import exact_numbers

COHORT = ""  # among the tables' names


def gathered(series: pl.Series, places: Positions) -> pl.Series:
    """A place of -1 gives a blank."""
    absent = places < 0
    return series.gather(pl.Series(places).set(pl.Series(absent), None) if absent.any() else places)


def as_text(series: pl.Series) -> pl.Series:
    """So that 101, 101.0 and '101' are one id or one parameter."""
    text = exact_numbers(series).cast(pl.String)
    return text.str.strip_suffix(".0") if series.dtype.is_float() else text


def plain(series: pl.Series) -> pl.Series:
    is_coded = isinstance(series.dtype, pl.Categorical | pl.Enum)
    return series.cast(pl.String) if is_coded else series


@dataclass
class VisitRows:
    """Sorted by subject, then by visit. `shape` counts both."""

    subjects: Positions
    visits: Positions
    shape: tuple[int, int]
    columns: dict[str, pl.Series] = field(default_factory=dict)

    @staticmethod
    def where(attended: Flags) -> "VisitRows":
        """`attended` is [subjects, visits]."""
        subjects, visits = np.nonzero(attended)
        return VisitRows(subjects, visits, (attended.shape[0], attended.shape[1]))

    def __len__(self) -> int:
        return len(self.subjects)

    @cached_property
    def places(self) -> Positions:
        """[subjects, visits + 1]: each one's row, or -1. The last stands for no visit."""
        table = np.full((self.shape[0], self.shape[1] + 1), -1)
        table[self.subjects, self.visits] = np.arange(len(self))
        return table

    def last_places(self, name: str) -> Positions:
        """For each subject, the last row with a value."""
        held = np.flatnonzero(self.columns[name].is_not_null().to_numpy())
        places = np.full(self.shape[0], -1)
        np.maximum.at(places, self.subjects[held], held)
        return places

    def keep(self, rows: Flags) -> "VisitRows":
        columns = {name: series.filter(rows) for name, series in self.columns.items()}
        return VisitRows(self.subjects[rows], self.visits[rows], self.shape, columns)


@dataclass
class Known:
    """Columns with a value for each subject, and by table, those with one for each visit."""

    count: int
    of_subjects: dict[str, pl.Series]
    of_visits: dict[str, VisitRows]

    @staticmethod
    def of_cohort(
        layout: CohortLayout,
        frame: pl.DataFrame,
        subjects: Positions,
        visits: Positions,
        by_visit: Sequence[str],
    ) -> "Known":
        count = int(subjects[-1]) + 1
        rows = VisitRows(subjects, visits, (count, len(layout.schedule)))
        for each in layout.fields:
            series = plain(frame[each.name])
            # A fit has filled in a flag's blanks, which samples have again.
            blank = (series == each.blank).fill_null(False) if each.blank is not None else None
            rows.columns[each.name] = series if blank is None else series.set(blank, None)
        firsts, of_subjects = np.searchsorted(subjects, np.arange(count)), {}
        for name in rows.columns.keys() - {*by_visit, layout.visit}:
            places = rows.last_places(name) if layout.varies(name) else firsts
            of_subjects[name] = gathered(rows.columns[name], places)
        return Known(count, of_subjects, {COHORT: rows})

    def add_course(self, last: Mapping[str, str], seen: Sequence[str]) -> None:
        """Summaries of the cohort's visits. See `TrialLayout`."""
        rows = self.of_visits[COHORT]
        for name, summary in last.items():
            self.of_subjects[summary] = gathered(rows.columns[name], rows.last_places(name))
        measured = self.has_values(list(last), range(len(seen)))
        self.of_subjects |= {name: pl.Series(measured[:, k]) for k, name in enumerate(seen)}

    def add_table(
        self, name: str, rows: VisitRows, attends: Sequence[str], *, has_visits: bool
    ) -> None:
        """For later tables to read. `attends` name the flags of having each visit."""
        self.of_subjects |= {
            flag: pl.Series(rows.places[:, k] >= 0) for k, flag in enumerate(attends)
        }
        if has_visits:
            self.of_visits[name] = rows
        else:
            self.of_subjects |= {
                n: gathered(own, rows.places[:, 0]) for n, own in rows.columns.items()
            }

    def has_values(self, names: Sequence[str], visits: Sequence[int]) -> Flags:
        """[subjects, visits]: where any of the cohort's columns has one."""
        rows, found = self.of_visits[COHORT], np.zeros((self.count, len(visits)), np.bool_)
        for name in names:
            if name in self.of_subjects:
                found |= self.of_subjects[name].is_not_null().to_numpy()[:, None]
            else:
                held = np.append(rows.columns[name].is_not_null().to_numpy(), False)
                found |= held[rows.places[:, visits]]
        return found

    def table_of(self, name: str) -> str | None:
        """The one that has it for each visit. None for a subject's column."""
        if name in self.of_subjects:
            return None
        return next(table for table, rows in self.of_visits.items() if name in rows.columns)

    def places(self, name: str, rows: VisitRows, shared: Mapping[str, Sequence[int]]) -> Positions:
        """For each of `rows`, where its value is. `shared` is a table's `shares_visits`."""
        if (table := self.table_of(name)) is None:
            return rows.subjects
        return np.asarray(
            self.of_visits[table].places[rows.subjects, np.array(shared[table])[rows.visits]]
        )

    def column(self, name: str, rows: VisitRows, shared: Mapping[str, Sequence[int]]) -> pl.Series:
        if name in rows.columns:
            return rows.columns[name]
        table = self.table_of(name)
        series = self.of_subjects[name] if table is None else self.of_visits[table].columns[name]
        return gathered(series, self.places(name, rows, shared)).alias(name)
