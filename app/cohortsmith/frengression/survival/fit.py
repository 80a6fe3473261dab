"""Fits a hazard for each cause and for censoring, on smoothed Kaplan-Meier baselines."""

import math

import torch
from torch import Tensor

from cohortsmith.frengression.data.scale import FEWEST_SHARING, interpolate
from cohortsmith.frengression.data.training_data import FollowUp, StepRows
from cohortsmith.frengression.debiasing import folds
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.frengression.survival.hazards import (
    Events,
    Hazard,
    even_mesh,
    period_bounds,
    stretch_of,
)
from cohortsmith.frengression.survival.relative_hazard import Exposure, fit_relative_hazard

_MOST_GROUPS = 40  # each then holds 2.5% of the events
_EVENTS_A_PERIOD = 30  # fewer could not show that an effect changes
_MOST_PERIODS = 8  # each is another pass through the network for every sample


def choose_bounds(event_ticks: Tensor, horizon: float) -> Tensor:
    """Periods of about equally many events, for a study with no visits to mark them."""
    count = min(_MOST_PERIODS, max(1, len(event_ticks) // _EVENTS_A_PERIOD))
    inner = event_ticks.sort().values[torch.arange(1, count) * len(event_ticks) // count]
    return period_bounds(inner, horizon)


def fit_events(
    data: FollowUp, rows: StepRows, treatment_residuals: Tensor, groups: Tensor, session: Session
) -> Events:
    horizon, censored = data.bounds[-1], data.status >= data.causes
    had_event = [data.status == cause for cause in range(data.causes)]
    # Everyone left at the horizon is censored there, and an indicator's dropout is attendance.
    lost = censored & (data.end < horizon)
    if data.grid is not None and lost.any():
        had_event.append(lost)
    knots = [_knots(data.end[each], data.bounds) for each in had_event]
    mesh = even_mesh(torch.cat(knots))

    hazards = []
    for k, (happened, own) in enumerate(zip(had_event, knots, strict=True)):
        # A cause is not at risk in the tick in which an earlier one came.
        survived = data.end - (happened | (data.status < k)).double()
        heights = _baseline(own, data.entry, survived + happened, data.end[happened])
        baseline = interpolate(mesh, own, heights, right=True)
        exposure = _exposure(data, rows, survived, happened, own, heights)
        part = session.stage(k / len(had_event), (k + 1) / len(had_event))
        if k < data.causes:
            held_out = folds.held_out_by_member(groups[rows.subjects])
            fitted = fit_relative_hazard(exposure, rows.inputs, held_out, treatment_residuals, part)
        else:
            held_out = folds.held_out_once(groups[rows.subjects])
            fitted = fit_relative_hazard(exposure, rows.inputs, held_out, None, part)
        hazards.append(Hazard(baseline, *fitted))
    return Events.of(data, mesh, hazards, _reasons(data))


def _reasons(data: FollowUp) -> Tensor:
    censored = data.status >= data.causes
    counts = torch.zeros(len(data.bounds), data.reasons)
    cells = (stretch_of(data.end[censored], data.bounds), data.status[censored] - data.causes)
    counts.index_put_(cells, torch.ones(()), accumulate=True)
    # A stretch in which nobody was censored takes the first status.
    counts[:, 0] += counts.sum(1) == 0
    return counts / counts.sum(1, keepdim=True)


def _knots(ticks: Tensor, bounds: Tensor) -> Tensor:
    """They part events into small groups. A tick that a whole group shares is a cell by itself."""
    if not len(ticks):
        return bounds
    ordered = ticks.sort().values
    size = max(FEWEST_SHARING, math.ceil(len(ordered) / _MOST_GROUPS))
    distinct, counts = ordered.unique(return_counts=True)
    spikes = distinct[counts >= max(FEWEST_SHARING, size // 2)]
    # The first groups are small, since a wide first cell would start the events too soon.
    first = ordered[[k for k in (size // 16, size // 4) if k >= FEWEST_SHARING]]
    ends = [ordered[:1] - 1, first, ordered[size - 1 :: size], ordered[-1:]]
    knots: Tensor = torch.cat([bounds, *ends, spikes - 1, spikes]).unique()
    return knots


def _baseline(knots: Tensor, entry: Tensor, exit: Tensor, ticks: Tensor) -> Tensor:
    """The cumulative hazard at the knots: events over ticks at risk, in each cell."""

    def ticks_before(points: Tensor) -> Tensor:
        return torch.stack([points.clamp(max=knot).sum() for knot in knots])

    at_risk = (ticks_before(exit.maximum(entry)) - ticks_before(entry)).diff()
    events = (torch.searchsorted(knots, ticks) - 1).bincount(minlength=len(knots) - 1)
    chance = (events / at_risk.clamp(min=1)).clamp(max=0.999)
    return torch.cat([knots.new_zeros(1), (-torch.log1p(-chance) * knots.diff()).cumsum(0)])


def _exposure(
    data: FollowUp,
    rows: StepRows,
    survived: Tensor,
    happened: Tensor,
    knots: Tensor,
    heights: Tensor,
) -> Exposure:
    def height(ticks: Tensor) -> Tensor:
        return interpolate(ticks, knots, heights, right=True)

    start, stop = data.bounds[rows.visits], data.bounds[rows.visits + 1]
    end, last = data.end[rows.subjects], survived[rows.subjects].minimum(stop)
    had_event = happened[rows.subjects] & (end <= stop)
    window = torch.where(had_event, height(end) - height(end - 1), 0.0)
    return Exposure((height(last) - height(start)).float(), window.float(), had_event)
