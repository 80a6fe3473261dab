"""Fits a prepared study."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch

from cohortsmith.errors import InvalidError, Notice
from cohortsmith.frengression.calibration.build import calibrate
from cohortsmith.frengression.calibration.dependence import Dependence
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.fit import Progress, fit_frengression
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.frengression.simulation.course import natural
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.deriving.margins import margin_targets
from cohortsmith.model.field import CohortField
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.others.fitting import fit_others
from cohortsmith.model.overlap import overlap_warnings
from cohortsmith.model.robust.weighting import robust_means
from cohortsmith.model.rules.checking import with_checked_rules
from cohortsmith.model.rules.gaps import choose_anchors
from cohortsmith.model.rules.hooks import ModelRules, with_rules
from cohortsmith.model.rules.study import rule_warnings
from cohortsmith.model.study.preparation import PreparedStudy
from cohortsmith.model.study.tensors import training_data
from cohortsmith.model.truncation import well_observed, with_baseline_at_start
from cohortsmith.spec.derive import Changes
from cohortsmith.spec.study import Training

_OTHERS_SHARE = 0.3  # of the progress


def fit_model(
    prepared: PreparedStudy,
    training: Training,
    *,
    seed: int,
    device: torch.device,
    report: Progress,
) -> tuple[FittedModel, list[Notice]]:
    """The model is on the CPU, wherever it was trained."""
    layout, data = prepared.layout, training_data(prepared)
    share = _OTHERS_SHARE * bool(layout.with_role("other"))
    anchors = choose_anchors(layout, layout.covariates, data.baseline.numpy())
    fit = fit_frengression(
        data,
        seed=seed,
        device=device,
        pre_additive=training.margin_form == "pre_anm",
        max_steps=training.max_steps,
        anchors=anchors if prepared.study.rules.find else (),
        report=lambda stage, done: report(stage, done * (1 - share)),
    )
    fit = replace(fit, model=with_baseline_at_start(fit.model, data, seed))
    note_listed_values(layout.of(layout.covariates), fit.model.baseline.variables)
    if layout.event and (events := fit.model.events):
        assert data.follow_up is not None
        layout.event.horizon = float(events.time_of(events.mesh[-1]))
        first, last = well_observed(data.follow_up)
        layout.event.thin_after = events.time_of(last)
        layout.event.thin_before = events.time_of(first) if first else None
    warnings = list(overlap_warnings(layout, data, fit))
    identified = all(warning.code != "treatment_determined" for warning in warnings)
    targets = margin_targets(layout, fit.model, Changes())
    ruled = with_rules(fit.model, ModelRules(layout))
    calibration = (
        calibrate(ruled, replace(ruled, rules=None), targets, Dependence()) if targets else None
    )
    session = Session(
        torch.Generator().manual_seed(seed), device, training.max_steps, partial(report, "others")
    )
    others = fit_others(layout, prepared.panel, seed, session.stage(0.98 * (1 - share), 0.98))
    robust = robust_means(layout, data, seed) if identified else {}
    model = FittedModel(
        layout,
        fit.model,
        calibration,
        prepared.panel.count,
        identified,
        robust_means=robust,
        others=others,
    )
    if not is_finite(model):
        raise InvalidError(
            "fit_diverged",
            "The fit did not converge. Check the study's columns for extreme values.",
        )
    model = with_checked_rules(model)
    return model, [*warnings, *rule_warnings(model.columns)]


def note_listed_values(fields: list[CohortField], variables: Sequence[Variable]) -> None:
    for field, variable in zip(fields, variables, strict=True):
        if field.role == "modifier" and field.levels is None:
            listed = variable.atoms[~variable.atoms.isnan()].tolist()
            field.only_values = listed if variable.scale is None else None


def is_finite(model: FittedModel) -> bool:
    """A model that has diverged must fail, not stream NaN as if values were missing."""
    noise, simulator = Noise(seed=0, block=0, rows=256), model.simulator
    course = simulator.follow(simulator.draw_baseline(noise, {}), noise, natural)
    simulator.observe(course, noise)
    ruled = [name in model.layout.rules.changed for name in model.layout.outcomes]
    # A rule may leave an outcome blank.
    outcomes = course.outcomes.mT[model.fitted.measured & ~torch.tensor(ruled, dtype=torch.bool)]
    return bool(
        outcomes.isfinite().all()
        and course.treatments.isfinite().all()
        and not course.end.isnan().any()
    )
