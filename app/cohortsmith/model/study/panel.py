"""A study's rows, arranged by subject and visit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cohortsmith.errors import Faults, Notice, RefusalError, listing
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.study.schedule import (
    choose_schedule,
    is_well_past,
    nearest_visit,
    visit_field,
)
from cohortsmith.spec.study import Study
from cohortsmith.tables.columns import Column

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Panel:
    """Rows sorted by subject, then by visit. Each array has an entry for each row.

    `numbers` are the rows' places in the dataset, from 1. `times` are as recorded, and `visits`
    are positions in the `schedule`. `final_visits` are those at which follow-up ended, whose own
    rows may have been left out. `entries` are the times at which subjects came under observation.
    """

    frame: pl.DataFrame
    numbers: NDArray[np.intp]
    keys: NDArray[np.intp]
    times: Numbers
    visits: NDArray[np.intp]
    final_visits: NDArray[np.intp]
    schedule: Numbers
    entries: Numbers | None = None

    @staticmethod
    def of_single_rows(frame: pl.DataFrame, numbers: NDArray[np.intp]) -> "Panel":
        zeros, keys = np.zeros(frame.height, np.intp), np.arange(frame.height)
        return Panel(frame, numbers, keys, np.zeros(frame.height), zeros, zeros, np.zeros(1))

    @cached_property
    def is_first(self) -> Flags:
        return np.diff(self.keys, prepend=-1).astype(np.bool_)

    @cached_property
    def is_last(self) -> Flags:
        return np.diff(self.keys, append=-1).astype(np.bool_)

    @cached_property
    def subjects(self) -> NDArray[np.intp]:
        """Each row's subject, counted from 0."""
        return np.asarray(self.is_first.cumsum() - 1, np.intp)

    @property
    def count(self) -> int:
        return int(self.is_first.sum())

    def keep(self, rows: Flags) -> "Panel":
        return Panel(
            self.frame.filter(rows),
            self.numbers[rows],
            self.keys[rows],
            self.times[rows],
            self.visits[rows],
            self.final_visits[rows],
            self.schedule,
            None if self.entries is None else self.entries[rows],
        )

    def first_values(self, name: str) -> pl.Series:
        """For each row, its subject's first value that is not missing."""
        if self.count == self.frame.height:
            return self.frame[name]
        grouped = pl.DataFrame({"subject": self.keys, "value": self.frame[name]})
        first = pl.col("value").drop_nulls().first().over("subject")
        return grouped.select(first).to_series().alias(name)

    def changes(self, name: str) -> Flags:
        """The rows whose value differs from their subject's first."""
        return (self.frame[name] != self.first_values(name)).fill_null(False).to_numpy()

    def filled(self, names: list[str]) -> "Panel":
        return replace(self, frame=self.frame.with_columns(map(self.first_values, set(names))))

    def carried(self, names: list[str]) -> pl.DataFrame:
        """The frame, in which these columns' blanks hold the subject's last value, or the next."""
        if not (gappy := [name for name in names if self.frame[name].has_nulls()]):
            return self.frame
        nearest = pl.col(gappy).forward_fill().backward_fill().over(pl.lit(pl.Series(self.keys)))
        return self.frame.with_columns(nearest)

    def rows_named(self, rows: Flags) -> str:
        numbers = np.unique(self.numbers[rows]).tolist()
        return f"row{'s' * (len(numbers) > 1)} {listing(numbers, 6)}"

    def spread(self, values: Numbers) -> Numbers:
        """[visits, subjects] from a value for each row."""
        table = np.full((len(self.schedule), self.count), np.nan)
        table[self.visits, self.subjects] = values
        return table

    def without_empty_visits(self) -> "Panel":
        held, visits = np.unique(self.visits, return_inverse=True)
        final = np.searchsorted(held, self.final_visits).clip(max=len(held) - 1)
        return replace(self, visits=visits, final_visits=final, schedule=self.schedule[held])


def arrange_visits(
    rows: Panel, study: Study, column: Column, most: int, faults: Faults, warnings: list[Notice]
) -> tuple[Panel, CohortField]:
    """`rows` has a subject for each row, and `column` is the study's visit."""
    assert study.subject is not None
    for key, name in (("subject", study.subject), ("visit", column.name)):
        if (absent := rows.frame[name].is_null().to_numpy()).any():
            message = (
                f"{name!r} is missing in {rows.rows_named(absent)}. Fill it in, or leave those "
                "out with `where`."
            )
            faults.add(["body", "study", key], message)
    with faults.at("body", "study", "visit"):
        field = visit_field(column, rows.frame[column.name], study.levels.get(column.name))
    faults.raise_any()
    times = field.encode(rows.frame[field.name])
    keys = rows.frame[study.subject].cast(pl.String).rank("dense").to_numpy().astype(np.intp)
    order = np.lexsort((times, keys))
    panel = replace(rows, frame=rows.frame[order], numbers=rows.numbers[order])
    panel = replace(panel, keys=keys[order], times=times[order])
    with faults.at("body", "study", "visit"):
        _refuse_duplicates(panel, study.subject, field.name)
        timed = bool(study.event and study.event.time)
        schedule = choose_schedule(
            field, panel.times, panel.keys, study.visits, most, warnings, timed=timed
        )
    faults.raise_any()
    return replace(panel, visits=nearest_visit(schedule, panel.times), schedule=schedule), field


def _refuse_duplicates(panel: Panel, subject: str, visit: str) -> None:
    again = ~panel.is_first & (np.diff(panel.times, prepend=np.nan) == 0)
    if again.any():
        first = np.flatnonzero(again)[:3]
        pairs = "; ".join(f"rows {panel.numbers[k - 1]} and {panel.numbers[k]}" for k in first)
        raise RefusalError(
            f"There are duplicate visits: {again.sum():,} row(s) have the same {subject!r} and "
            f"{visit!r} as another ({pairs}). Keep one of each with `where`, or name a column that "
            "tells subjects apart."
        )


def within_schedule(panel: Panel, name: str, warnings: list[Notice]) -> Panel:
    """Rows well past the last visit go, so that what happens in them is not dated back to it."""
    beyond = is_well_past(panel.schedule, panel.times)
    if beyond.any():
        detail = (
            f"{beyond.sum():,} row(s) lie well past the schedule's last visit, {name!r} "
            f"{panel.schedule[-1]:g}, and were left out: {panel.rows_named(beyond)}."
        )
        warnings.append(Notice(code="rows_after_schedule", detail=detail))
    return panel.keep(~beyond)


def one_row_a_visit(panel: Panel, name: str, warnings: list[Notice]) -> Panel:
    """Of a subject's rows that map to one visit, the nearest stays."""
    distances = abs(panel.times - panel.schedule[panel.visits])
    order = np.lexsort((distances, panel.visits, panel.keys))
    nearest = np.empty(len(order), np.bool_)
    nearest[order] = (np.diff(panel.keys[order], prepend=-1) != 0) | (
        np.diff(panel.visits[order], prepend=-1) != 0
    )
    if not nearest.all():
        detail = (
            f"{(~nearest).sum():,} row(s) were left out, since another row of the subject lies "
            f"nearer the same visit in {name!r}: {panel.rows_named(~nearest)}."
        )
        warnings.append(Notice(code="visits_merged", detail=detail))
    return panel.keep(nearest)
