"""Fits every outcome of every stage, against covariates rolled forward under intervention."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.plan import ATTENDED
from cohortsmith.frengression.data.training_data import StepRows, TrainingData
from cohortsmith.frengression.debiasing import folds
from cohortsmith.frengression.debiasing.equations import Equations
from cohortsmith.frengression.debiasing.residuals import treatment_residuals
from cohortsmith.frengression.debiasing.sampling_error import Part, dose_curves
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.frengression.objective import minimise_objective
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.copula import fit_noise_factor
from cohortsmith.frengression.outcome.correction import correct
from cohortsmith.frengression.outcome.heterogeneity import refit_variation
from cohortsmith.frengression.outcome.response import describe_response
from cohortsmith.frengression.outcome.start import Start, linear_start, recentre
from cohortsmith.frengression.simulation.course import Course, run, scripted
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.walk import Walk

_INTERVENED_ROWS = 2**13  # a pool much larger than any batch drawn from it
_COPULA_ROWS = 20_000  # gives a correlation to within about 0.01


@dataclass(frozen=True)
class _Draft:
    """The networks train on the `fresh` rows, which leave out values that were carried forward."""

    rows: StepRows
    fresh: StepRows
    values: Tensor
    start: Start


def fit_outcomes(
    model: Frengression,
    data: TrainingData,
    visits: list[StepRows],
    expected: tuple[Tensor, ...],
    held_out: Tensor,
    seed: int,
    session: Session,
    *,
    pre_additive: bool,
) -> tuple[Frengression, dict[Part, Equations]]:
    """`visits` holds each stage's rows."""
    solved: dict[Part, Equations] = {}
    outcomes: dict[tuple[int, int], Outcome | float] = {}
    drafts: dict[tuple[int, int], _Draft] = {}
    for number, attended in enumerate(visits):
        for k, discrete in enumerate(data.discrete_outcomes):
            rows = attended.where(~attended.of(data.outcomes[..., k]).isnan())
            values = rows.of(data.outcomes[..., k])
            if len(values.unique()) < 2:
                outcomes[number, k] = float(values[0]) if len(values) else 0.0
                continue
            dosed = "dose" in data.treatment_kinds
            response = describe_response(values, rows.context, discrete=discrete, dosed=dosed)
            changed = torch.ones_like(values, dtype=torch.bool)
            if model.design.carried is not None and response.levels is None and not pre_additive:
                last, chance = rows.inputs.carried[0, :, 2 * k : 2 * k + 2].T
                changed = (values != last) | (chance == 0)
            fresh = rows if changed.all() else rows.where(changed)
            start = linear_start(
                response,
                values[changed],
                fresh.inputs,
                held_out[:, fresh.subjects],
                session.generator,
                pre_additive=pre_additive,
            )
            if fresh is not rows:
                start = replace(start, outcome=replace(start.outcome, position=k))
            drafts[number, k], outcomes[number, k] = (
                _Draft(rows, fresh, values, start),
                start.outcome,
            )

    # Later covariates read earlier outcomes, so the linear models stand in for them here.
    intervened = _intervened(_with_outcomes(model, outcomes), data, seed, session.generator)
    for position, (key, draft) in enumerate(drafts.items()):
        rows, start, pairs = draft.rows, draft.start, intervened[key[0]]
        if model.design.has_feedback:
            start = recentre(start, pairs[0])
        own = held_out[:, rows.subjects]
        part = session.stage(position / len(drafts), (position + 1) / len(drafts))
        outcome = minimise_objective(
            start, draft.fresh.inputs, pairs, held_out[:, draft.fresh.subjects], part
        )
        residuals = treatment_residuals(rows, expected)
        if not model.design.has_feedback and data.treatment_kinds == ("nominal",):
            units = rows.subjects if data.clusters is None else data.clusters[rows.subjects]
            outcome = refit_variation(outcome, draft.values, rows.inputs, residuals, own, units)
        outcomes[key], equations = correct(
            outcome, draft.values, rows, residuals, own, model.design.baseline_width
        )
        solved["outcomes", *key] = equations.with_terms(dose_curves(model.design, rows.inputs))
    model = _with_outcomes(model, outcomes)
    stages = [
        replace(
            stage, noise_factor=_fit_copula(stage.outcomes, rows, data.outcomes, session.generator)
        )
        for stage, rows in zip(model.stages, visits, strict=True)
    ]
    return replace(model, stages=tuple(stages)), solved


def _with_outcomes(
    model: Frengression, outcomes: dict[tuple[int, int], Outcome | float]
) -> Frengression:
    stages = [
        replace(stage, outcomes=tuple(outcomes[number, k] for k in range(len(stage.outcomes))))
        for number, stage in enumerate(model.stages)
    ]
    return replace(model, stages=tuple(stages))


class _RecordingWalk(Walk):
    def __init__(self, model: Frengression, baseline: Tensor, noise: Noise) -> None:
        super().__init__(model, baseline, noise)
        self.seen: list[Inputs] = []
        self.at_risk: list[Tensor] = [torch.ones(noise.rows, dtype=torch.bool)]

    def draw_outcomes(self, visit: int, means: Tensor | None) -> Tensor:
        self.seen.append(self.history.at_visit(visit))
        return super().draw_outcomes(visit, means)

    def draw_events(self, period: int) -> tuple[Tensor, Tensor]:
        end, cause = super().draw_events(period)
        self.at_risk.append(self.at_risk[-1] & end.isinf())
        return end, cause


def _intervened(
    model: Frengression, data: TrainingData, seed: int, generator: torch.Generator
) -> list[tuple[Inputs, Inputs]]:
    """For each stage: real modifiers and treatments, with two pasts drawn under do(x).

    Each is simulated whole, with treatments set, and counts only while it is at risk.
    """
    plan = model.design.plan
    count = folds.MEMBERS * max(128, _INTERVENED_ROWS // folds.MEMBERS // max(1, plan.visits // 3))
    present = (data.attendance[0] == ATTENDED).nonzero()[:, 0]
    real = present[torch.randint(len(present), (count,), generator=generator)]
    treatments = data.treatments[:, real]
    for visit in range(1, plan.visits):
        treatments[visit] = treatments[visit].where(
            ~treatments[visit].isnan(), treatments[visit - 1]
        )
    modifiers = {k: data.baseline[real, k] for k in range(data.modifiers)}
    walks = []
    for name in ("first", "second"):
        noise = Noise(seed, 0, count, f"intervened/{name}")
        baseline = model.g.baseline.draw(noise, forced=modifiers).values
        walks.append(_RecordingWalk(model, baseline, noise))
        shortened = replace(plan, periods=min(plan.periods, plan.visits - 1))
        run(shortened, walks[-1], Course.blank(plan, baseline), scripted(treatments))

    def stage(visits: range) -> tuple[Inputs, Inputs]:
        both = [a & b for a, b in zip(*(walk.at_risk for walk in walks), strict=True)]
        rows = {visit: both[min(visit, len(both) - 1)].nonzero().T for visit in visits}
        if not any(chosen.numel() for chosen in rows.values()):
            rows = {visits[0]: torch.arange(count)[None]}
        first, second = (
            Inputs.join([walk.seen[visit].take(chosen) for visit, chosen in rows.items()])
            for walk in walks
        )
        return first, second

    return [stage(visits) for visits in (range(1), range(1, plan.visits)) if visits]


def _fit_copula(
    outcomes: tuple[Outcome | float, ...],
    visits: StepRows,
    values: Tensor,
    generator: torch.Generator,
) -> Tensor:
    if len(outcomes) == 1 or len(visits.subjects) < folds.MEMBERS:
        return torch.eye(len(outcomes))
    rows = torch.randperm(len(visits.subjects), generator=generator)[:_COPULA_ROWS]
    rows = rows[: len(rows) // folds.MEMBERS * folds.MEMBERS].view(folds.MEMBERS, -1)
    unknown = values.new_tensor([-math.inf, math.inf]).expand(*rows.shape, 2)
    stretches = []
    for outcome, column in zip(outcomes, visits.of(values).T, strict=True):
        seen, xi = column[rows], unknown
        if isinstance(outcome, Outcome):
            ends = torch.stack(outcome.response.scale.encode(seen.nan_to_num(0.0)), 1)
            law = outcome.law(visits.inputs.take(rows))
            xi = law.xi_at(ends.clamp(-1e3, 1e3).float()).double().mT
        stretches.append(torch.where(seen.isnan()[..., None], unknown, xi).flatten(0, 1))
    low, high = torch.stack(stretches).unbind(2)
    return fit_noise_factor(low, high, generator)
