"""Forces a table into its declared shape. What becomes of a subject depends on their rows alone.

Nothing is refused and nothing is reported, since either would tell of the rows.
"""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl
import torch
from numpy.typing import NDArray
from torch import Tensor

from cohortsmith.frengression.model import ATTENDED, GONE, SKIPPED
from cohortsmith.frengression.observations import FollowUp, Observations
from cohortsmith.model.layout import Numbers
from cohortsmith.model.observed import kind_of, plan_of
from cohortsmith.model.private.cells import clamped, read_cells
from cohortsmith.model.private.declaration import Declaration
from cohortsmith.model.private.timing import to_ticks
from cohortsmith.model.schedule import Schedule

Positions = NDArray[np.intp]


def declared_observations(declaration: Declaration, frame: pl.DataFrame) -> Observations:
    """`frame` has the declaration's `columns`."""
    layout, rows = declaration.layout, _Rows(declaration, _selected(declaration, frame))
    follow_up = rows.follow_up() if layout.event else None
    attendance = _attendance(rows.attended, follow_up)
    present = attendance == ATTENDED

    def values(names: Sequence[str]) -> Tensor:
        tables = torch.empty(len(names), *present.shape, dtype=torch.float64)
        for table, name in zip(tables, names, strict=True):
            if name in layout.outcomes and not declaration.reads_outcomes:
                table.zero_()
            elif name in layout.repeated or name in layout.outcomes:
                table.copy_(rows.by_visit(name).masked_fill(~present, math.nan))
            else:
                table.copy_(rows.fixed(name))
        return tables.permute(1, 2, 0)

    return Observations(
        plan=plan_of(layout, len(follow_up.bounds) - 1 if follow_up else 0),
        modifiers=len(layout.with_role("modifier")),
        baseline=values(layout.covariates)[0],
        baseline_kinds=tuple(map(kind_of, layout.of(layout.covariates))),
        covariates=values(layout.visit_covariates),
        covariate_kinds=tuple(map(kind_of, layout.of(layout.visit_covariates))),
        repeated_covariates=tuple(
            k for k, name in enumerate(layout.visit_covariates) if name in layout.repeated
        ),
        treatments=values(layout.treatments),
        treatment_kinds=tuple(map(kind_of, layout.of(layout.treatments))),
        outcomes=values(layout.outcomes),
        discrete_outcomes=tuple(field.levels is not None for field in layout.of(layout.outcomes)),
        attendance=attendance,
        measured=torch.ones(len(layout.schedule), len(layout.outcomes), dtype=torch.bool),
        follow_up=follow_up,
    )


def _selected(declaration: Declaration, frame: pl.DataFrame) -> pl.DataFrame:
    """`where` sees values before they are clamped, and an undeclared level as missing."""
    if (condition := declaration.condition) is None:
        return frame
    shown = {}
    for name in condition.columns:
        field = declaration.columns[name].field
        values = read_cells(frame[name], field)
        if field.levels is None and field.type != "date":
            field = field.model_copy(update={"dtype": "float64"})
        shown[name] = pl.Series(field.decode(values))
    return frame.filter(condition.evaluate(pl.DataFrame(shown), frame.height))


class _Rows:
    """The usable rows, in order of subject and time. Each visit takes the row nearest to it."""

    def __init__(self, declaration: Declaration, frame: pl.DataFrame) -> None:
        self._declaration, self._frame, layout = declaration, frame, declaration.layout
        subjects, times = _subjects(frame, declaration), np.zeros(frame.height)
        schedule = Schedule(np.array(layout.schedule))
        if layout.visit:
            times = read_cells(frame[layout.visit], layout.by_name[layout.visit])
        usable = np.isfinite(times) & ~schedule.is_well_past(times) & (subjects >= 0)
        treated = usable.copy()
        for name in layout.treatments:
            given = usable & ~np.isnan(clamped(frame[name], declaration.columns[name]))
            usable &= np.isin(subjects, subjects[given])
            treated &= given | (name not in layout.repeated)
        self._rows = np.flatnonzero(usable)[np.lexsort((times[usable], subjects[usable]))]
        known, self._subjects = np.unique(subjects[self._rows], return_inverse=True)
        self._count, times, visits = len(known), times[self._rows], len(layout.schedule)
        self._visits = schedule.nearest(times)
        distances = np.abs(times - schedule.times[self._visits])
        order = np.argsort(distances, kind="stable")
        order = order[treated[self._rows][order]]
        cells = self._visits[order] * self._count + self._subjects[order]
        self._nearest = _first_of_each(cells, order, visits * self._count).reshape(
            visits, self._count
        )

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
        struck = self._first(np.flatnonzero(statuses < event.causes))
        final = np.where(struck >= 0, struck, self._first(np.arange(len(statuses))[::-1]))
        status, end = _at(statuses, final).long(), _at(self._visits.astype(np.float64), final) + 1
        if event.time and periods.grid:
            field = self._declaration.layout.by_name[event.time]
            assert field.span is not None
            times = _at(read_cells(self._frame[event.time], field)[self._rows], final)
            # Without a time, a subject is never at risk.
            end = (
                to_ticks(times.clamp(min=field.span[0]), periods.grid).clamp(min=1).nan_to_num(0.0)
            )
            status[(end > periods.bounds[-1]) & (status < event.causes)] = event.causes
        reasons = len(self._declaration.layout.by_name[event.status].levels or []) - event.causes
        end = end.clamp(max=periods.bounds[-1])
        return FollowUp(
            torch.zeros_like(end), end, status, event.causes, reasons, periods.bounds, periods.grid
        )

    def _column(self, name: str) -> Numbers:
        return clamped(self._frame[name], self._declaration.columns[name])[self._rows]

    def _first(self, rows: Positions) -> Positions:
        return _first_of_each(self._subjects[rows], rows, self._count)


def _subjects(frame: pl.DataFrame, declaration: Declaration) -> Positions:
    """A number for each row's subject. Among visits, a row without an id has -1."""
    own = np.arange(frame.height)
    if (name := declaration.study.subject) is None:
        return own
    ranks = frame[name].cast(pl.String).rank("dense").cast(pl.Int64).fill_null(-1).to_numpy()
    return ranks if declaration.layout.visit else np.where(ranks < 0, frame.height + 1 + own, ranks)


def _first_of_each(groups: Positions, rows: Positions, count: int) -> Positions:
    """The first of `rows` in each of so many groups, or -1."""
    found, (held, first) = np.full(count, -1), np.unique(groups, return_index=True)
    found[held] = rows[first]
    return found


def _at(values: Numbers, rows: Positions) -> Tensor:
    return torch.from_numpy(np.append(values, math.nan)[rows])


def _attendance(attended: Tensor, follow_up: FollowUp | None) -> Tensor:
    """Visits after the end of follow-up do not count, whether or not they have a row."""
    visits = torch.arange(len(attended))[:, None]
    could = torch.ones_like(attended)
    if follow_up is not None:
        starts = follow_up.bounds[visits.clamp(max=len(follow_up.bounds) - 1)]
        # An indicator's censoring is dropout. With a time, a visit at that very time counts.
        lingers = (starts == follow_up.end) | (follow_up.grid is None)
        could = (starts < follow_up.end) | (lingers & (follow_up.status >= follow_up.causes))
        could[0] = True
    attended = attended & could
    last = (attended * visits).amax(0)
    states = torch.where(attended, ATTENDED, torch.where(visits <= last, SKIPPED, GONE)).double()
    return states.masked_fill(~could | (visits > last + 1), math.nan)
