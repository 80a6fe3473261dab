"""Forces a table into its declared shape. What becomes of a subject depends on their rows alone.

Nothing is refused and nothing is reported, since either would tell of the rows.
"""

import math

import numpy as np
import polars as pl
import torch
from numpy.typing import NDArray
from torch import Tensor

from cohortsmith.frengression.data.training_data import FollowUp, TrainingData, attendance_states
from cohortsmith.frengression.survival.hazards import to_ticks
from cohortsmith.model.field import Numbers
from cohortsmith.model.private.cells import clamped, read_cells, read_ids
from cohortsmith.model.private.declaration import Declaration
from cohortsmith.model.study.schedule import is_well_past, nearest_visit
from cohortsmith.model.study.tensors import assemble
from cohortsmith.tables.formats.surroundings import names_a_summary

Positions = NDArray[np.intp]


def declared_data(declaration: Declaration, frame: pl.DataFrame) -> TrainingData:
    """`frame` has the declaration's `columns_read`, as they were written."""
    layout, rows = (
        declaration.layout,
        _Rows(declaration, _selected(declaration, _without_totals(declaration, frame))),
    )
    follow_up, at_risk = None, torch.ones_like(rows.attended)
    if layout.event:
        follow_up = rows.follow_up()
        at_risk[1:] = follow_up.at_risk(len(at_risk), seen_at_censoring=True)[1:]
    # Visits after the end of follow-up do not count, whether or not they have a row.
    present = rows.attended & at_risk

    def column(name: str, by_visit: bool) -> Tensor:
        if name in layout.outcomes and not declaration.reads_outcomes:
            return torch.zeros(())
        return rows.by_visit(name).masked_fill(~present, math.nan) if by_visit else rows.fixed(name)

    return assemble(layout, column, attendance_states(present, at_risk), follow_up)


def _without_totals(declaration: Declaration, frame: pl.DataFrame) -> pl.DataFrame:
    """A row that begins with a word such as Total is left out wherever it stands.

    That word may be a level. It is taken for one if it is declared so, or if its column is not
    declared and the row's treatments are.
    """
    first, columns, reading = (
        declaration.reading.first_column,
        declaration.columns,
        declaration.reading,
    )
    if first is None or not (is_total := names_a_summary(frame[first]).to_numpy()).any():
        return frame
    if first != declaration.study.subject:
        judged = [first] if first in columns else declaration.layout.treatments
        values = [read_cells(frame[name], columns[name].field, reading) for name in judged]
        is_total = is_total & np.isnan(values).any(0)
    return frame.filter(~is_total)


def _selected(declaration: Declaration, frame: pl.DataFrame) -> pl.DataFrame:
    """`where` sees values before they are clamped, and an undeclared level as missing."""
    if (condition := declaration.condition) is None:
        return frame
    shown = {}
    for name in condition.columns:
        field = declaration.columns[name].field
        values = read_cells(frame[name], field, declaration.reading)
        if field.levels is None and field.type != "date":
            field = field.model_copy(update={"dtype": "float64"})
        shown[name] = pl.Series(field.decode(values))
    return frame.filter(condition.evaluate(pl.DataFrame(shown), frame.height))


class _Rows:
    """The usable rows, in order of subject and time. Each visit takes the row nearest to it."""

    def __init__(self, declaration: Declaration, frame: pl.DataFrame) -> None:
        self._declaration, self._frame, layout = declaration, frame, declaration.layout
        subjects, times = _subjects(frame, declaration), np.zeros(frame.height)
        schedule = np.array(layout.schedule)
        if layout.visit:
            times = read_cells(
                frame[layout.visit], layout.by_name[layout.visit], declaration.reading
            )
        usable = np.isfinite(times) & ~is_well_past(schedule, times) & (subjects >= 0)
        treated = usable.copy()
        for name in layout.treatments:
            given = usable & ~np.isnan(
                clamped(frame[name], declaration.columns[name], declaration.reading)
            )
            usable &= np.isin(subjects, subjects[given])
            treated &= given | (name not in layout.repeated)
        self._rows = np.flatnonzero(usable)[np.lexsort((times[usable], subjects[usable]))]
        known, self._subjects = np.unique(subjects[self._rows], return_inverse=True)
        self._count, times, visits = len(known), times[self._rows], len(layout.schedule)
        self._visits = nearest_visit(schedule, times)
        distances = np.abs(times - schedule[self._visits])
        order = np.argsort(distances, kind="stable")
        order = order[treated[self._rows][order]]
        cells = self._visits[order] * self._count + self._subjects[order]
        nearest = _first_of_each(cells, order, visits * self._count)
        self._nearest = nearest.reshape(visits, self._count)

    @property
    def attended(self) -> Tensor:
        return torch.from_numpy(self._nearest >= 0)

    def by_visit(self, name: str) -> Tensor:
        return _at(self._column(name), self._nearest)

    def fixed(self, name: str) -> Tensor:
        """Each subject's first value."""
        values = self._column(name)
        return _at(values, self._first(np.flatnonzero(~np.isnan(values))))

    def follow_up(self) -> FollowUp:
        """It ends at a subject's first row with an event, or else at their last."""
        event, periods = self._declaration.layout.event, self._declaration.periods
        assert event is not None
        assert periods is not None
        statuses = np.nan_to_num(self._column(event.status), nan=event.causes)
        had_event = self._first(np.flatnonzero(statuses < event.causes))
        final = np.where(had_event >= 0, had_event, self._first(np.arange(len(statuses))[::-1]))
        status, end = _at(statuses, final).long(), _at(self._visits.astype(np.float64), final) + 1
        if event.time and periods.grid:
            field = self._declaration.layout.by_name[event.time]
            assert field.span is not None
            ends = read_cells(self._frame[event.time], field, self._declaration.reading)
            times = _at(ends[self._rows], final)
            # Without a time, a subject is never at risk.
            ticks = to_ticks(times.clamp(min=field.span[0]), periods.grid)
            end = ticks.clamp(min=1).nan_to_num(0.0)
            status[(end > periods.bounds[-1]) & (status < event.causes)] = event.causes
        reasons = len(self._declaration.layout.by_name[event.status].levels or []) - event.causes
        end = end.clamp(max=periods.bounds[-1])
        return FollowUp(
            torch.zeros_like(end), end, status, event.causes, reasons, periods.bounds, periods.grid
        )

    def _column(self, name: str) -> Numbers:
        declared, reading = self._declaration.columns[name], self._declaration.reading
        return clamped(self._frame[name], declared, reading)[self._rows]

    def _first(self, rows: Positions) -> Positions:
        return _first_of_each(self._subjects[rows], rows, self._count)


def _subjects(frame: pl.DataFrame, declaration: Declaration) -> Positions:
    """A number for each row's subject. Among visits, a row without an id has -1."""
    own = np.arange(frame.height)
    if (name := declaration.study.subject) is None:
        return own
    ranks = read_ids(frame[name]).rank("dense").cast(pl.Int64).fill_null(-1).to_numpy()
    return ranks if declaration.layout.visit else np.where(ranks < 0, frame.height + 1 + own, ranks)


def _first_of_each(groups: Positions, rows: Positions, count: int) -> Positions:
    """The first of `rows` in each of so many groups, or -1."""
    found, (held, first) = np.full(count, -1), np.unique(groups, return_index=True)
    found[held] = rows[first]
    return found


def _at(values: Numbers, rows: Positions) -> Tensor:
    return torch.from_numpy(np.append(values, math.nan)[rows])
