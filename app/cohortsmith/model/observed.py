"""Turns a prepared study's rows into the tensors that the method fits."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cohortsmith.frengression.course import Plan
from cohortsmith.frengression.events_fit import choose_bounds
from cohortsmith.frengression.grid import Grid, find_grid
from cohortsmith.frengression.model import ATTENDED, GONE, SKIPPED
from cohortsmith.frengression.observations import FollowUp, Observations
from cohortsmith.frengression.variable import Kind
from cohortsmith.model.layout import Field, Layout
from cohortsmith.model.panel import Panel
from cohortsmith.model.study import Prepared

_SIGNIFICANT_DIGITS = 7


def kind_of(field: Field) -> Kind:
    if field.role == "treatment":
        return "nominal" if field.levels else "dose"
    if field.type == "ordinal":
        return "ordinal"
    return "nominal" if field.levels else "numeric"


def plan_of(layout: Layout, periods: int) -> Plan:
    return Plan(
        len(layout.schedule),
        periods,
        len(layout.visit_covariates),
        len(layout.treatments),
        len(layout.outcomes),
        tuple(k for k, name in enumerate(layout.treatments) if name in layout.early),
        tuple(k for k, name in enumerate(layout.treatments) if name in layout.repeated),
    )


def observations(prepared: Prepared) -> Observations:
    layout, panel = prepared.layout, prepared.panel

    def values(names: Sequence[str], visits: int = len(layout.schedule)) -> Tensor:
        tables = np.empty((len(names), visits, panel.count))
        for table, field in zip(tables, layout.of(names), strict=True):
            column = field.encode(panel.frame[field.name])
            by_visit = field.name in layout.repeated or field.role == "outcome"
            table[:] = panel.spread(column) if by_visit else column[panel.is_first]
        return torch.from_numpy(tables).permute(1, 2, 0)

    follow_up = _follow_up(layout, panel, prepared.study.visits) if layout.event else None
    measured = torch.tensor(layout.measured, dtype=torch.bool).view(-1, len(layout.schedule)).T
    return Observations(
        plan=plan_of(layout, len(follow_up.bounds) - 1 if follow_up else 0),
        modifiers=len(layout.with_role("modifier")),
        baseline=values(layout.covariates, 1)[0],
        baseline_kinds=tuple(map(kind_of, layout.of(layout.covariates))),
        covariates=values(layout.visit_covariates),
        covariate_kinds=tuple(map(kind_of, layout.of(layout.visit_covariates))),
        repeated_covariates=tuple(
            k for k, z in enumerate(layout.visit_covariates) if z in layout.repeated
        ),
        treatments=values(layout.treatments),
        treatment_kinds=tuple(map(kind_of, layout.of(layout.treatments))),
        outcomes=values(layout.outcomes).masked_fill(~measured[:, None], math.nan),
        discrete_outcomes=tuple(field.levels is not None for field in layout.of(layout.outcomes)),
        attendance=_attendance(layout, panel, follow_up),
        measured=measured,
        follow_up=follow_up,
    )


def _follow_up(layout: Layout, panel: Panel, schedule: list[float] | None) -> FollowUp:
    event = layout.event
    assert event is not None

    def column(name: str) -> Tensor:
        return torch.from_numpy(layout.by_name[name].encode(panel.frame[name])[panel.is_first])

    # A blank status is that of a subject who is still followed.
    status, first = (
        column(event.status).nan_to_num(event.causes).long(),
        torch.from_numpy(panel.visits[panel.is_first]),
    )
    reasons = len(layout.by_name[event.status].levels or []) - event.causes
    if event.time is None:
        end = torch.from_numpy(panel.final_visits[panel.is_first] + 1.0)
        bounds = torch.arange(len(layout.schedule) + 1, dtype=torch.float64)
        return FollowUp(first.double(), end, status, event.causes, reasons, bounds, None)
    times = column(event.time)
    marks = torch.tensor(layout.schedule[1:] if layout.visit else [], dtype=torch.float64)
    grid = _tick(torch.cat([times, marks, times.new_zeros(1)]))

    def ticks(values: Tensor) -> Tensor:
        return (values / grid.step - 1e-6).ceil()

    end = ticks(times).clamp(min=1)
    if layout.visit is None and schedule is None:
        bounds = choose_bounds(end[status == 0], float(end.max()))
    else:
        starts = ticks(marks if layout.visit else times.new_tensor(schedule))
        inner = starts[(starts > 0) & (starts < end.max())]
        bounds = torch.cat([times.new_zeros(1), inner, end.max()[None]]).unique()
    return FollowUp(
        bounds[first.clamp(max=len(bounds) - 1)], end, status, event.causes, reasons, bounds, grid
    )


def _tick(times: Tensor) -> Grid:
    """The times' own precision, but no finer than a ten-millionth of the longest."""
    finest = max(0, _SIGNIFICANT_DIGITS - math.ceil(math.log10(float(times.max()))))
    grid = find_grid(times)
    return grid if grid.stride and grid.decimals <= finest else Grid(finest, 1, 0)


def _attendance(layout: Layout, panel: Panel, follow_up: FollowUp | None) -> Tensor:
    """A subject skips the visits before their last, and is gone at the one after it."""
    visits = torch.arange(len(layout.schedule))[:, None]
    last = torch.from_numpy(panel.visits[panel.is_last])
    attended = torch.from_numpy(~np.isnan(panel.spread(panel.times)))
    states = torch.where(attended, ATTENDED, torch.where(visits < last, SKIPPED, GONE)).double()
    could = visits <= last + 1
    if follow_up and layout.event:
        censored = follow_up.status >= follow_up.causes
        starts = follow_up.bounds[visits.clamp(max=len(follow_up.bounds) - 1)]
        at_risk = starts < follow_up.end
        if layout.event.time is None:
            at_risk = censored.expand_as(at_risk)
        elif layout.event.seen_at_censoring:
            at_risk |= censored & (starts == follow_up.end)
        could &= at_risk | (visits <= last)
    return states.masked_fill(~could, math.nan)
