"""Reads an upload as subjects' baseline values, a part at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cohortsmith.analysis.subjects.cells import codes_of, with_words
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.study.panel import Flags
from cohortsmith.model.study.schedule import nearest_visit

_NUMBER = "\0row"  # which no column is called


@dataclass(frozen=True)
class SubjectTable:
    """`read` gives the named columns in frames of so many rows. `written` gives one column's cells
    as the file wrote them, if they were kept and the upload took some for missing.
    """

    names: Sequence[str]
    rows: int
    read: Callable[[Sequence[str], int], Iterator[pl.DataFrame]]
    written: Callable[[str], pl.Series | None] = lambda name: None

    @staticmethod
    def of(frame: pl.DataFrame) -> "SubjectTable":
        return SubjectTable(
            frame.columns, frame.height, lambda names, size: frame[names].iter_slices(size)
        )


@dataclass(frozen=True)
class Part:
    """Some subjects. `numbers` are their rows in the upload, from 1.

    `cells` and their `codes` are by the name of the model's covariate.
    """

    numbers: NDArray[np.int64]
    ids: pl.Series | None
    cells: dict[str, pl.Series]
    codes: dict[str, Numbers]

    def __len__(self) -> int:
        return len(self.numbers)


class SubjectReader:
    """An upload has a row for each subject or, with the study's visit column, for each visit.

    `columns` has the upload's column for each covariate that it holds. `constants` never varied in
    the fit, and are read only to see whether they do here. `results` only help to tell who is who.
    """

    def __init__(self, layout: CohortLayout, table: SubjectTable) -> None:
        self._layout, self._table, self.rows = layout, table, table.rows
        self.names = names = set(table.names)
        self.subject = next((f.name for f in layout.with_role("subject") if f.name in names), None)
        self._visit = layout.visit if layout.visit in names else None
        self.constants = [f for f in layout.with_role("constant") if f.name in names and f.levels]
        self.results = [] if layout.visit else [*layout.treatments, *layout.responses]
        own = [*layout.covariates, *(field.name for field in self.constants), *self.results]
        self.columns = {name: name for name in own if name in names}
        self._visits: dict[str, int] = {}
        for each in layout.pre_treatment.measurements:
            name = each.field.name
            if name in names or each.column not in names:
                continue
            if self._visit:
                self.columns[name], self._visits[name] = each.column, each.visit
            elif layout.pre_treatment.latest.get(each.column) is each:
                self.columns[name] = each.column
        self._by_subject = self._collapse() if self._visit else None
        if self._by_subject is not None:
            unmeasured = [name for name in self._visits if not self._by_subject[name].count()]
            self.columns = {k: v for k, v in self.columns.items() if k not in unmeasured}

    @property
    def count(self) -> int:
        return self._table.rows if self._by_subject is None else self._by_subject.height

    def parts(self, size: int) -> Iterator[Part]:
        if self._by_subject is not None:
            for frame in self._by_subject.iter_slices(size):
                yield self._part(
                    frame[_NUMBER].to_numpy(), frame, {name: name for name in self.columns}
                )
            return
        first = 1
        for frame in self._frames(size):
            yield self._part(np.arange(first, first + frame.height), frame, self.columns)
            first += frame.height

    def _part(self, numbers: NDArray[np.int64], frame: pl.DataFrame, at: dict[str, str]) -> Part:
        cells = {name: frame[column] for name, column in at.items()}
        codes = {name: codes_of(self._layout.by_name[name], own) for name, own in cells.items()}
        return Part(numbers, frame[self.subject] if self.subject else None, cells, codes)

    def _frames(self, size: int) -> Iterator[pl.DataFrame]:
        keys = filter(None, (self.subject, self._visit))
        # Some column is needed to count the rows by.
        names = list(dict.fromkeys([*keys, *self.columns.values()])) or [self._table.names[0]]
        fields = [self._layout.by_name[name] for name in self.columns.values()]
        worded = [f for f in fields if any(isinstance(level, str) for level in f.levels or ())]
        written, first = [(field, self._table.written(field.name)) for field in worded], 0
        for frame in self._table.read(names, size):
            mended = {
                field.name: with_words(field, frame[field.name], cells.slice(first, frame.height))
                for field, cells in written
                if cells is not None
            }
            first += frame.height
            yield frame.with_columns(**mended)

    def _collapse(self) -> pl.DataFrame:
        """A row for each subject, with the number of their first."""
        frame, layout = pl.concat(self._frames(self._table.rows)), self._layout
        numbers = np.arange(1, frame.height + 1)
        times = codes_of(layout.by_name[str(self._visit)], frame[str(self._visit)])
        schedule = np.array(layout.schedule)
        visits = nearest_visit(schedule, times)
        columns = [pl.Series(_NUMBER, numbers), *([frame[self.subject]] if self.subject else [])]
        for name, column in self.columns.items():
            elsewhere = (
                np.isnan(times) | (visits != self._visits[name]) if name in self._visits else []
            )
            cells = frame[column].alias(name)
            columns.append(cells.set(pl.Series(elsewhere), None) if len(elsewhere) else cells)
        rows = pl.DataFrame(columns)
        if self.subject is None:
            return rows
        # A row without an id is a subject of its own.
        first = pl.col(_NUMBER).min().over(self.subject)
        rows = rows.with_columns(
            pl.when(pl.col(self.subject).is_null())
            .then(pl.col(_NUMBER))
            .otherwise(first)
            .alias(_NUMBER)
        )
        nearest_first = rows[np.lexsort((abs(times - schedule[visits]), visits))]
        return nearest_first.group_by(_NUMBER).agg(pl.all().drop_nulls().first()).sort(_NUMBER)


def is_outside(field: CohortField, part: Part, slack: float = 0.0) -> Flags:
    """Who lies beyond the range that was fitted, by more than the share `slack` of it."""
    codes = part.codes[field.name]
    if field.role == "constant":
        return np.asarray(np.isnan(codes) & part.cells[field.name].is_not_null().to_numpy())
    low, high = field.span or (-np.inf, np.inf)
    reach = slack * (high - low) if field.span else 0.0
    return (codes < low - reach) | (codes > high + reach)
