"""Turns a prepared study's rows into the tensors that the method fits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cohortsmith.frengression.data.grid import Grid, find_grid
from cohortsmith.frengression.data.plan import Step, VisitPlan
from cohortsmith.frengression.data.training_data import FollowUp, TrainingData, attendance_states
from cohortsmith.frengression.data.variable import Kind
from cohortsmith.frengression.survival.fit import choose_bounds
from cohortsmith.frengression.survival.hazards import period_bounds, to_ticks
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.study.clusters import cluster_numbers
from cohortsmith.model.study.entry import entry_times
from cohortsmith.model.study.panel import Panel
from cohortsmith.model.study.preparation import PreparedStudy

_SIGNIFICANT_DIGITS = 7  # finer ticks would be lost in float32


def kind_of(field: CohortField) -> Kind:
    if field.role == "treatment":
        return "nominal" if field.levels else "dose"
    if field.type == "ordinal":
        return "ordinal"
    return "nominal" if field.levels else "numeric"


def plan_of(layout: CohortLayout, periods: int) -> VisitPlan:
    return VisitPlan(
        len(layout.schedule),
        periods,
        len(layout.visit_covariates),
        len(layout.treatments),
        len(layout.outcomes),
        tuple(k for k, name in enumerate(layout.treatments) if name in layout.early),
        tuple(k for k, name in enumerate(layout.treatments) if name in layout.repeated),
        tuple(
            (each.visit, *_place(layout, each.column), layout.covariates.index(each.field.name))
            for each in layout.pre_treatment.measurements
        ),
        tuple(
            (visit, k, layout.by_name[layout.treatments[k]].untreated_code)
            for visit, k in layout.untreated
            if layout.treatments[k] in layout.repeated
        ),
        layout.first_period,
    )


def _place(layout: CohortLayout, name: str) -> tuple[Step, int]:
    if name in layout.outcomes:
        return "outcomes", layout.outcomes.index(name)
    return "covariates", layout.visit_covariates.index(name)


def assemble(
    layout: CohortLayout,
    column: Callable[[str, bool], Tensor],
    attendance: Tensor,
    follow_up: FollowUp | None,
) -> TrainingData:
    """`column` gives a column's values, by visit if it is asked to and otherwise by subject."""

    def values(names: Sequence[str], visits: int = len(layout.schedule)) -> Tensor:
        tables = torch.empty(len(names), visits, attendance.shape[1], dtype=torch.float64)
        for table, name in zip(tables, names, strict=True):
            table.copy_(column(name, name in layout.repeated or name in layout.outcomes))
        return tables.permute(1, 2, 0)

    measured = torch.tensor(layout.measured, dtype=torch.bool).view(-1, len(layout.schedule)).T
    measured[: layout.pre_treatment.visits] = False
    return TrainingData(
        plan=plan_of(layout, len(follow_up.bounds) - 1 if follow_up else 0),
        modifiers=len(layout.modifiers),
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
        attendance=attendance,
        measured=measured,
        follow_up=follow_up,
    )


def training_data(prepared: PreparedStudy) -> TrainingData:
    layout, panel = prepared.layout, prepared.panel

    measurements = {each.field.name: each for each in layout.pre_treatment.measurements}
    before, attended = layout.pre_treatment.visits, _attended(layout, panel)

    def column(name: str, by_visit: bool) -> Tensor:
        field = layout.by_name[name]
        if measurement := measurements.get(name):
            values = field.encode(panel.frame[measurement.column])
            return torch.from_numpy(panel.spread(values)[measurement.visit])
        values = field.encode(panel.frame[name])
        if not by_visit:
            return torch.from_numpy(values[panel.is_first])
        table = torch.from_numpy(panel.spread(values))
        if field.role != "treatment":
            table[:before] = math.nan  # the baseline holds them
            return table
        return table.masked_fill(table.isnan() & attended, field.untreated_code)

    follow_up, at_risk = None, torch.ones_like(attended)
    if event := layout.event:
        follow_up = _follow_up(layout, panel, prepared.study.visits)
        at_risk = follow_up.at_risk(len(attended), seen_at_censoring=event.seen_at_censoring)
        if event.time is None:
            # The row of an indicator's event may have been left out, which is no dropout.
            at_risk &= follow_up.status >= follow_up.causes
    attendance = attendance_states(attended, at_risk)
    if event:
        # Visits before entry were not skipped: samples would then start late without truncation.
        entered = torch.from_numpy(~np.isnan(panel.spread(panel.times))).cumsum(0) > 0
        attendance[~entered & ~attended] = math.nan
    data, clusters = assemble(layout, column, attendance, follow_up), cluster_numbers(layout, panel)
    return data if clusters is None else replace(data, clusters=torch.from_numpy(clusters))


def _attended(layout: CohortLayout, panel: Panel) -> Tensor:
    """Before treatment, a missed visit is only missing covariates, unless it gives a dose."""
    attended = torch.from_numpy(~np.isnan(panel.spread(panel.times)))
    repeated = [k for k, name in enumerate(layout.treatments) if name in layout.repeated]
    for visit in range(layout.pre_treatment.visits):
        attended[visit] |= all((visit, k) in layout.untreated for k in repeated)
    return attended


def _follow_up(layout: CohortLayout, panel: Panel, schedule: list[float] | None) -> FollowUp:
    event = layout.event
    assert event is not None

    def column(name: str) -> Tensor:
        return torch.from_numpy(layout.by_name[name].encode(panel.frame[name])[panel.is_first])

    # A blank status is that of a subject who is still followed.
    status = column(event.status).nan_to_num(event.causes).long()
    first = torch.from_numpy(panel.visits[panel.is_first])
    reasons = len(layout.by_name[event.status].levels or []) - event.causes
    if event.time is None:
        end = torch.from_numpy(panel.final_visits[panel.is_first] + 1.0)
        bounds = torch.arange(len(layout.schedule) + 1, dtype=torch.float64)
        return FollowUp(first.double(), end, status, event.causes, reasons, bounds, None)
    times = column(event.time)
    marks = torch.tensor(layout.period_starts[1:] if layout.visit else [], dtype=torch.float64)
    grid = _tick(torch.cat([times, marks, times.new_zeros(1)]))
    end = to_ticks(times, grid).clamp(min=1)
    if layout.visit is None and schedule is None:
        bounds = choose_bounds(end[status == 0], float(end.max()))
    else:
        starts = to_ticks(marks if layout.visit else times.new_tensor(schedule), grid)
        if event.starts and not starts.any():
            starts = choose_bounds(end[status == 0], float(end.max()))
        bounds = period_bounds(starts, float(end.max()))
        bounds = torch.cat([bounds.new_zeros(layout.first_period), bounds])
    entry = torch.zeros_like(end)
    if (entries := entry_times(layout, panel)) is not None:
        entry = to_ticks(torch.from_numpy(entries), grid).clamp(min=0).minimum(end)
    return FollowUp(entry, end, status, event.causes, reasons, bounds, grid)


def finest_decimals(longest: float) -> int:
    return max(0, _SIGNIFICANT_DIGITS - math.ceil(math.log10(longest)))


def _tick(times: Tensor) -> Grid:
    """The times' own precision, but no finer than a ten-millionth of the longest."""
    finest, grid = finest_decimals(float(times.max())), find_grid(times)
    return grid if grid.stride and grid.decimals <= finest else Grid(finest, 1, 0)
