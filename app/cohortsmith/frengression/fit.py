"""The order in which a frengression is fitted: g, the hazards, then f and h and what ties them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.grid import Anchors
from cohortsmith.frengression.data.training_data import TrainingData, describe_design, rows_by_step
from cohortsmith.frengression.debiasing import folds
from cohortsmith.frengression.debiasing.equations import Equations
from cohortsmith.frengression.debiasing.prognosis import match_prognosis
from cohortsmith.frengression.debiasing.residuals import expected_treatments, treatment_residuals
from cohortsmith.frengression.debiasing.sampling_error import Part, dose_curves, sampling_error
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.frengression.outcome.fit import fit_outcomes
from cohortsmith.frengression.past.fit import fit_baseline, fit_stage, match_first_visit
from cohortsmith.frengression.survival.fit import fit_events

Progress = Callable[[str, float], None]

# The usual share of the time.
_WORK = {
    "baseline": 5,
    "covariates": 5,
    "assignment": 4,
    "missingness": 1,
    "events": 8,
    "outcomes": 10,
}


@dataclass(frozen=True)
class Fit:
    """`expected_treatments` holds cross-fitted features [visits, subjects, width]."""

    model: Frengression
    expected_treatments: tuple[Tensor, ...]


def fit_frengression(
    data: TrainingData,
    *,
    seed: int,
    device: torch.device,
    pre_additive: bool = False,
    max_steps: int = 4000,
    anchors: Anchors = (),
    report: Progress = lambda stage, done: None,
) -> Fit:
    generator = torch.Generator().manual_seed(seed)
    sessions = _Sessions(data, Session(generator, device, max_steps, lambda done: None), report)
    design, strata = describe_design(data), _strata(data)
    if data.clusters is None:
        groups = folds.assign_groups(strata, generator)
    else:
        groups = folds.assign_clusters(data.clusters, strata, generator)
    held_out, seen = folds.held_out_by_member(groups), rows_by_step(design, data)

    baseline = fit_baseline(
        design.baseline, data.baseline, groups, seed, sessions("baseline"), anchors
    )
    marked = data.with_carried_marked()
    first, *later = (
        fit_stage(design, marked, seen, number, groups, sessions)
        for number in range(min(data.plan.visits, 2))
    )
    stages = (match_first_visit(design, baseline, first, seed), *later)
    model = Frengression(design, baseline, stages, data.measured, None)
    expected = expected_treatments(model, seen, held_out, seed)
    solved, counts = dict[Part, Equations](), None
    if data.follow_up:
        rows = seen["events", 0]
        residuals, curves = treatment_residuals(rows, expected), dose_curves(design, rows.inputs)
        fit = fit_events(data.follow_up, rows, residuals, groups, sessions("events"))
        model, counts = replace(model, events=fit.events), fit.counts
        solved |= {part: each.with_terms(curves) for part, each in fit.solved.items()}
    if data.plan.outcomes:
        visits = [seen["outcomes", number] for number in range(len(stages))]
        model, of_outcomes = fit_outcomes(
            model,
            data,
            visits,
            expected,
            held_out,
            seed,
            sessions("outcomes"),
            pre_additive=pre_additive,
        )
        solved |= of_outcomes
    confounded = bool(data.plan.outcomes) and treatment_residuals(visits[0], expected).confounded
    model = match_prognosis(model, data, seed, confounded=confounded)
    error = sampling_error(design, data, seen, solved, counts)
    return Fit(replace(model, sampling_error=error), expected)


class _Sessions:
    """Hands each part of the work the next stretch of the progress."""

    def __init__(self, data: TrainingData, session: Session, report: Progress) -> None:
        self._session, self._report, self._done = session, report, 0.0
        self._work = _WORK | {
            "covariates": _WORK["covariates"] * bool(data.plan.covariates),
            "events": _WORK["events"] * bool(data.follow_up),
            "outcomes": _WORK["outcomes"] * bool(data.plan.outcomes),
        }
        again = sum(self._work[name] for name in ("covariates", "assignment", "missingness"))
        self._total = (sum(self._work.values()) + again * (data.plan.visits > 1)) / 0.98

    def __call__(self, name: str) -> Session:
        stage = "covariates" if name == "baseline" else name
        start, self._done = self._done, self._done + self._work[name] / self._total
        self._report(stage, start)
        session = replace(self._session, report=lambda done: self._report(stage, done))
        return session.stage(start, self._done)


def _strata(data: TrainingData) -> Tensor:
    """Arms, and within them whether the last outcomes were seen. Never the outcomes' values."""
    arms = [k for k, kind in enumerate(data.treatment_kinds) if kind == "nominal"]
    keys = [data.treatments[0][:, arms].nan_to_num(-1), data.outcomes[-1].isnan().double()]
    strata: Tensor = torch.cat([*keys, torch.zeros(len(keys[0]), 1)], 1).unique(
        dim=0, return_inverse=True
    )[1]
    return strata
