"""The data of a study, and the history that each step of the model saw in it."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.carried_forward import carried_shares, last_seen, marked
from cohortsmith.frengression.data.grid import Grid
from cohortsmith.frengression.data.history import FeatureDesign, History, before_visits
from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.plan import ATTENDED, GONE, SKIPPED, Step, VisitPlan
from cohortsmith.frengression.data.variable import Kind, Variable, describe_variable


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

    def at_risk(self, visits: int, *, seen_at_censoring: bool) -> Tensor:
        """[visits, subjects]: who could still attend. An indicator's censoring is dropout."""
        starts = self.bounds[torch.arange(visits)[:, None].clamp(max=len(self.bounds) - 1)]
        lingers = ((starts == self.end) & seen_at_censoring) | (self.grid is None)
        return (starts < self.end) | (lingers & (self.status >= self.causes))


@dataclass(frozen=True)
class TrainingData:
    """`baseline` is [subjects, columns], modifiers first. Others are [visits, subjects, columns].

    `attendance` [visits, subjects] is NaN once a subject has left the study, and `measured`
    [visits, outcomes] says which outcomes it records when. `clusters` [subjects] count from 0.
    """

    plan: VisitPlan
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
    clusters: Tensor | None = None

    def with_carried_marked(self) -> "TrainingData":
        """As the covariates' chains are to draw them."""
        count, covariates = self.plan.covariates, self.covariates.clone()
        before = before_visits(self.plan, self.baseline, "covariates", count)
        for k in self.repeated_covariates:
            if self.covariate_kinds[k] == "numeric":
                covariates[..., k] = marked(covariates[..., k], before[k])
        return replace(self, covariates=covariates)

    def of_step(self, step: Step, due: list[int]) -> tuple[Tensor, tuple[Kind, ...]]:
        """What a step's chain draws, [visits, subjects, columns], and each column's kind."""
        if step == "attendance":
            return self.attendance[..., None], ("nominal",)
        if step == "outcomes":
            return self.outcomes.isnan().double(), tuple("nominal" for _ in self.discrete_outcomes)
        if step == "covariates":
            return self.covariates[..., due], tuple(self.covariate_kinds[k] for k in due)
        return self.treatments[..., due], tuple(self.treatment_kinds[k] for k in due)


@dataclass(frozen=True)
class StepRows:
    """Visits or periods at which a step was seen, and what was known just before it."""

    subjects: Tensor
    visits: Tensor
    inputs: Inputs

    def of(self, values: Tensor) -> Tensor:
        return values[self.visits, self.subjects]

    def where(self, chosen: Tensor) -> "StepRows":
        rows = chosen.nonzero()[:, 0]
        return StepRows(self.subjects[rows], self.visits[rows], self.inputs.take(rows[None]))

    @property
    def context(self) -> Tensor:
        return self.inputs.for_association()[0]


def attendance_states(attended: Tensor, at_risk: Tensor) -> Tensor:
    """A subject skips the visits before their last, and is gone at the one after it."""
    visits = torch.arange(len(attended))[:, None]
    last = (attended * visits).amax(0)
    states = torch.where(attended, ATTENDED, torch.where(visits <= last, SKIPPED, GONE)).double()
    return states.masked_fill((visits > last + 1) | ((visits > last) & ~at_risk), math.nan)


def describe_columns(values: Tensor, kinds: tuple[Kind, ...]) -> tuple[Variable, ...]:
    return tuple(describe_variable(*pair) for pair in zip(values.T, kinds, strict=True))


def describe_design(data: TrainingData) -> FeatureDesign:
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
    return FeatureDesign(
        data.plan,
        data.modifiers,
        describe_columns(data.baseline, data.baseline_kinds),
        tuple(covariates),
        data.repeated_covariates,
        tuple(treatments),
        tuple(outcomes),
        carried=_carried(data),
    )


def _carried(data: TrainingData) -> Tensor | None:
    shares = data.outcomes.new_zeros(data.plan.visits, data.plan.outcomes)
    before = before_visits(data.plan, data.baseline, "outcomes", data.plan.outcomes)
    for k, values in enumerate(data.outcomes.unbind(2)):
        if not data.discrete_outcomes[k]:
            shares[:, k] = carried_shares(values, last_seen(values, before[k]))
    return shares if shares.any() else None


def rows_by_step(design: FeatureDesign, data: TrainingData) -> dict[tuple[Step, int], StepRows]:
    """Keyed by step and stage. Events have one stage."""
    history, attended = History(design, data.baseline), data.attendance == ATTENDED
    found: dict[tuple[Step, int], list[StepRows]] = defaultdict(list)
    for visit, step in history.replay(data.covariates, data.treatments, data.outcomes, attended):
        if step == "events":
            if (follow_up := data.follow_up) is None:
                continue
            start, inputs = follow_up.bounds[visit], history.in_period(visit)
            entered = follow_up.entry < follow_up.bounds[visit + 1]
            chosen = entered & (follow_up.end > follow_up.entry.maximum(start))
        elif step == "attendance":
            chosen, inputs = ~data.attendance[visit].isnan(), history.at_visit(visit)
        else:
            drawn = data.plan.outcomes if step == "outcomes" else design.due(visit, step)
            chosen, inputs = attended[visit] & bool(drawn), history.at_visit(visit)
        rows = chosen.nonzero()[:, 0]
        part = StepRows(rows, torch.full_like(rows, visit), inputs.take(rows[None]))
        found[step, min(visit, step != "events")].append(part)
    return {
        key: StepRows(
            torch.cat([part.subjects for part in parts]),
            torch.cat([part.visits for part in parts]),
            Inputs.join([part.inputs for part in parts]),
        )
        for key, parts in found.items()
    }
