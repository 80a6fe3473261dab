"""The data of a study, and the history that each step of the model saw in it."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from cohortsmith.frengression.course import Plan
from cohortsmith.frengression.grid import Grid
from cohortsmith.frengression.history import Design, History
from cohortsmith.frengression.model import ATTENDED
from cohortsmith.frengression.outcome import Inputs
from cohortsmith.frengression.variable import Kind, Variable, describe_variable

Step = Literal["attendance", "early", "covariates", "late", "outcomes", "events"]


@dataclass(frozen=True)
class FollowUp:
    """In ticks. Each subject is at risk after `entry`, until `end`; periods lie between `bounds`.

    `status` counts from 0 through the `causes`, then through the `reasons` for censoring.
    """

    entry: Tensor
    end: Tensor
    status: Tensor
    causes: int
    reasons: int
    bounds: Tensor
    grid: Grid | None


@dataclass(frozen=True)
class Observations:
    """`baseline` is [subjects, columns], modifiers first. Others are [visits, subjects, columns].

    `attendance` [visits, subjects] is NaN once a subject has left the study, and `measured`
    [visits, outcomes] says which outcomes it records when.
    """

    plan: Plan
    modifiers: int
    baseline: Tensor
    baseline_kinds: tuple[Kind, ...]
    covariates: Tensor
    covariate_kinds: tuple[Kind, ...]
    repeated_covariates: tuple[int, ...]
    treatments: Tensor
    treatment_kinds: tuple[Kind, ...]
    outcomes: Tensor
    discrete_outcomes: tuple[bool, ...]
    attendance: Tensor
    measured: Tensor
    follow_up: FollowUp | None = None


@dataclass(frozen=True)
class Rows:
    """Visits or periods at which a step was seen, and what was known just before it."""

    subjects: Tensor
    visits: Tensor
    inputs: Inputs

    def of(self, values: Tensor) -> Tensor:
        return values[self.visits, self.subjects]

    def where(self, chosen: Tensor) -> "Rows":
        rows = chosen.nonzero()[:, 0]
        return Rows(self.subjects[rows], self.visits[rows], self.inputs.take(rows[None]))

    @property
    def context(self) -> Tensor:
        return self.inputs.for_association()[0]


def describe_columns(values: Tensor, kinds: tuple[Kind, ...]) -> tuple[Variable, ...]:
    return tuple(describe_variable(*pair) for pair in zip(values.T, kinds, strict=True))


def describe_design(data: Observations) -> Design:
    def pooled(values: Tensor, kind: Kind) -> Variable:
        return describe_variable(values[~values.isnan()], kind)

    first = data.attendance[0] == ATTENDED
    covariates = [
        pooled(data.covariates[..., k], kind)
        if k in data.repeated_covariates
        else describe_variable(data.covariates[0, first, k], kind)
        for k, kind in enumerate(data.covariate_kinds)
    ]
    treatments = [
        pooled(data.treatments[: None if k in data.plan.repeated else 1, :, k], kind)
        for k, kind in enumerate(data.treatment_kinds)
    ]
    outcomes = [
        pooled(data.outcomes[..., k], "ordinal" if discrete else "numeric")
        for k, discrete in enumerate(data.discrete_outcomes)
    ]
    return Design(
        data.plan,
        data.modifiers,
        describe_columns(data.baseline, data.baseline_kinds),
        tuple(covariates),
        data.repeated_covariates,
        tuple(treatments),
        tuple(outcomes),
    )


def replay(design: Design, data: Observations) -> dict[tuple[Step, int], Rows]:
    """Keyed by step and stage. Events have one stage."""
    plan, history = design.plan, History(design, data.baseline)
    found: dict[tuple[Step, int], list[Rows]] = defaultdict(list)

    def note(step: Step, visit: int, chosen: Tensor) -> None:
        inputs = history.in_period(visit) if step == "events" else history.at_visit(visit)
        rows = chosen.nonzero()[:, 0]
        found[step, min(visit, step != "events")].append(
            Rows(rows, torch.full_like(rows, visit), inputs.take(rows[None]))
        )

    def treat(step: Step, visit: int, attended: Tensor) -> None:
        due = plan.decided(visit, early=step == "early")
        note(step, visit, attended & bool(due))
        history.add_treatments({k: data.treatments[visit, :, k] for k in due})

    for visit in range(max(plan.visits, plan.periods)):
        if visit < plan.visits:
            attended = data.attendance[visit] == ATTENDED
            due = design.repeated_covariates if visit else range(plan.covariates)
            note("attendance", visit, ~data.attendance[visit].isnan())
            treat("early", visit, attended)
            note("covariates", visit, attended & bool(due))
            history.add_covariates({k: data.covariates[visit, :, k] for k in due}, attended)
            treat("late", visit, attended)
            note("outcomes", visit, attended & bool(plan.outcomes))
            history.add_outcomes(data.outcomes[visit], attended)
        if (follow_up := data.follow_up) and visit < plan.periods:
            start = follow_up.bounds[visit]
            note("events", visit, (follow_up.entry <= start) & (follow_up.end > start))
    return {
        key: Rows(
            torch.cat([part.subjects for part in parts]),
            torch.cat([part.visits for part in parts]),
            Inputs.join([part.inputs for part in parts]),
        )
        for key, parts in found.items()
    }
