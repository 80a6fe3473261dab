"""Fits a hazard for each cause and for censoring, and corrects each."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.scale import interpolate
from cohortsmith.frengression.data.training_data import FollowUp, StepRows
from cohortsmith.frengression.debiasing import folds
from cohortsmith.frengression.debiasing.correction import (
    TreatmentResiduals,
    equations_for,
    with_slopes,
)
from cohortsmith.frengression.debiasing.equations import Equations, out_of_fold, solve
from cohortsmith.frengression.debiasing.sampling_error import Part
from cohortsmith.frengression.numerics.network import Network
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.frengression.survival.baseline import RiskSet
from cohortsmith.frengression.survival.hazards import (
    Events,
    Hazard,
    even_mesh,
    period_bounds,
    stretch_of,
)
from cohortsmith.frengression.survival.relative_hazard import Exposure, fit_relative_hazard

_ROWS_AT_ONCE = 8192  # bounds memory
_ROUNDS = 3  # the baseline and the correction each move the other, less every time
_EVENTS_A_PERIOD = 30  # fewer could not show that an effect changes
_MOST_PERIODS = 8  # each is another pass through the network for every sample


def choose_bounds(event_ticks: Tensor, horizon: float) -> Tensor:
    """Periods of about equally many events, for a study with no visits to mark them."""
    count = min(_MOST_PERIODS, max(1, len(event_ticks) // _EVENTS_A_PERIOD))
    inner = event_ticks.sort().values[torch.arange(1, count) * len(event_ticks) // count]
    return period_bounds(inner, horizon)


@dataclass(frozen=True)
class EventsFit:
    """`solved` has each cause's equations, and `counts` the events up to each point of the mesh."""

    events: Events
    solved: dict[Part, Equations]
    counts: Tensor


def fit_events(
    data: FollowUp, rows: StepRows, treatments: TreatmentResiduals, groups: Tensor, session: Session
) -> EventsFit:
    horizon, censored = data.bounds[-1], data.status >= data.causes
    had_event = [data.status == cause for cause in range(data.causes)]
    # Everyone left at the horizon is censored there, and an indicator's dropout is attendance.
    lost = censored & (data.end < horizon)
    if data.grid is not None and lost.any():
        had_event.append(lost)
    risk_sets = [RiskSet.of(data, rows, happened, k) for k, happened in enumerate(had_event)]
    mesh = even_mesh(torch.cat([each.knots for each in risk_sets]))

    hazards, solved = [], dict[Part, Equations]()
    for k, risk_set in enumerate(risk_sets):
        split = folds.held_out_by_member if k < data.causes else folds.held_out_once
        held_out = split(groups[rows.subjects])
        exposure = risk_set.exposure(risk_set.baseline(torch.ones_like(risk_set.start)))
        part = session.stage(k / len(had_event), (k + 1) / len(had_event))
        network = fit_relative_hazard(exposure, rows.inputs, held_out, part)
        if k < data.causes:
            hazard, solved["events", 0, k] = _correct(network, risk_set, rows, treatments, held_out)
        else:
            # No effect rests on censoring, so it needs no cross-fitting.
            plain = TreatmentResiduals(rows.inputs.contrasts()[0], confounded=False)
            hazard, _ = _correct(network, risk_set, rows, plain, torch.ones_like(held_out))
        baseline = interpolate(mesh, risk_set.knots, hazard.baseline, right=True)
        hazards.append(replace(hazard, baseline=baseline))
    counts = torch.cat([mesh.new_zeros(1), risk_sets[0].events().cumsum(0)])
    counts = interpolate(mesh, risk_sets[0].knots, counts, right=True)
    return EventsFit(Events.of(data, mesh, hazards, _reasons(data)), solved, counts)


def _correct(
    network: Network,
    risk_set: RiskSet,
    rows: StepRows,
    treatments: TreatmentResiduals,
    held_out: Tensor,
) -> tuple[Hazard, Equations]:
    """Solves a Cox model's equations, with the network as an offset. The baseline is on knots."""

    def outputs(inputs: Inputs) -> Tensor:
        parts = inputs.for_association().split(_ROWS_AT_ONCE, 1)
        return torch.cat([network(part)[:, 0] for part in parts], 1).double()

    offset, prognosis = outputs(rows.inputs), outputs(rows.inputs.at_average_treatment())

    def exposure_at(log_relative: Tensor) -> tuple[Tensor, Exposure]:
        relative = out_of_fold(log_relative.clamp(-20, 12).exp(), held_out)
        baseline = risk_set.baseline(relative)
        return baseline, risk_set.exposure(baseline)

    _, exposure = exposure_at(offset)
    equations = equations_for(
        rows,
        treatments,
        prognosis,
        *exposure.slopes(offset),
        held_out,
        information=int(risk_set.had_event.sum()),
        unit=1.0,
    )
    theta = offset.new_zeros(len(offset), len(equations.prior))

    def evaluate(at: Tensor, _: bool) -> tuple[Tensor, Tensor]:
        return exposure.slopes(offset + at @ equations.terms.T)

    for _ in range(_ROUNDS):
        baseline, exposure = exposure_at(offset + theta @ equations.terms.T)
        residuals, slopes = evaluate(theta, True)
        equations = replace(equations, residuals=residuals.T, slopes=slopes.mean(0))
        theta, equations = solve(equations, evaluate, held_out, theta)
    contrasts = treatments.contrasts.shape[1]
    network = with_slopes(network, theta[:, contrasts:])
    return Hazard(baseline, network, theta[:, :contrasts].float()), equations


def _reasons(data: FollowUp) -> Tensor:
    censored = data.status >= data.causes
    counts = torch.zeros(len(data.bounds), data.reasons)
    cells = (stretch_of(data.end[censored], data.bounds), data.status[censored] - data.causes)
    counts.index_put_(cells, torch.ones(()), accumulate=True)
    # A stretch in which nobody was censored takes the first status.
    counts[:, 0] += counts.sum(1) == 0
    return counts / counts.sum(1, keepdim=True)
