"""Replaces components of a model, without refitting the others."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from cohortsmith.errors import Faults, Notice, RefusalError, listing, suggestion
from cohortsmith.frengression.calibration.build import calibrate, cells_for, with_margin_tables
from cohortsmith.frengression.calibration.dependence import Copula, Dependence
from cohortsmith.frengression.calibration.targets import Target
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.simulation.course import Course, natural
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.replacement import fit_copula, randomised, with_strength
from cohortsmith.frengression.simulation.simulator import ModelSimulator
from cohortsmith.model.deriving.margins import (
    by_arm,
    chosen_treatment,
    margin_targets,
    with_margins,
)
from cohortsmith.model.deriving.population import NewPopulation
from cohortsmith.model.fitted import Derivation, FittedModel
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.linked.checking import with_checked_tables
from cohortsmith.model.private.grafting import graft, grafted_layout
from cohortsmith.model.private.scope import check_private_changes, needs_no_fit
from cohortsmith.model.rules.checking import with_checked_rules
from cohortsmith.model.rules.deriving import gave_way, under_margins
from cohortsmith.model.rules.hooks import ModelRules, with_baseline_rules, with_rules
from cohortsmith.spec.derive import Assignment, Changes, FullMargin, RelativeMargin
from cohortsmith.spec.expression import numbers_in, reads_time

_PILOT_ROWS = 128 * MEMBERS  # enough to meet each combination of a few extremes
_EXTRA_DECIMALS = 3  # makes ties a thousand times rarer
# With more hazard than this in one tick, ties would distort a hazard ratio.
_COARSE_TICK = 0.05
_FAR_SPREADS = 3  # standard deviations, beyond which the fit saw hardly anyone
_EARLY_POINTS = 36  # halving every second one, down to a few millionths of follow-up


def check_changes(parent: FittedModel, later: Changes) -> list[Notice]:
    """Raises if they are impossible for the parent's subjects. It makes no tables for h."""
    return _Draft(*_without_spent_fit(parent, later), None).warnings


def derive_model(
    parent: FittedModel,
    later: Changes,
    population: NewPopulation | None,
    report: Callable[[str, float], None],
) -> tuple[FittedModel, list[Notice]]:
    report("replacing", 0.5)
    parent, later = _without_spent_fit(parent, later)
    draft = _Draft(parent, later, population)
    report("calibrating", 0.6)
    calibration = parent.simulator.calibration
    if later.margin or later.dependence or later.replaces_covariates:
        calibration = calibrate(draft.model, draft.fitted, draft.targets, draft.dependence)
    derivation = Derivation(draft.changes, draft.model, calibration)
    model = with_checked_rules(replace(parent, columns=draft.layout, derivation=derivation))
    model = with_checked_tables(model)
    return model, draft.warnings + gave_way(parent.rule_summaries, model.rule_summaries)


def _without_spent_fit(parent: FittedModel, later: Changes) -> tuple[FittedModel, Changes]:
    """Once a private g is all that is left to need, the ordinary fit is dropped altogether."""
    check_private_changes(parent, later)
    changes, past = parent.changes.then(later), parent.private_past
    if past and not changes.population and needs_no_fit(changes, parent.columns):
        return past.model, changes.model_copy(update={"privacy": None})
    return parent, later


class _Draft:
    """Each change is made to the fitted model, so a later one replaces an earlier of its kind."""

    def __init__(
        self, parent: FittedModel, later: Changes, population: NewPopulation | None
    ) -> None:
        self.changes = changes = parent.changes.then(later)
        self.layout = population.layout if population else parent.columns
        if later.privacy and parent.private_past:
            self.layout = grafted_layout(parent.private_past)
        self.model = self.fitted = _with_fine_times(parent.fitted, self.layout, changes)
        if parent.private_past:
            self.model = graft(self.fitted, parent.private_past, self.layout)
        if changes.population:
            baseline = population.chain if population else parent.simulator.model.baseline
            self.model = replace(self.model, baseline=baseline)
        faults = Faults("invalid_request")
        self.layout = under_margins(self.layout, changes, faults)
        rules = ModelRules(with_margins(self.layout, changes, self.model.events))
        self.model = with_rules(self.model, rules)
        self.fitted = with_baseline_rules(self.fitted, rules)
        self._usually_assigned, self._has_fitted_outcomes = self.model, parent.has_fitted_outcomes
        self.targets: dict[int, Target] = {}
        with faults.gathering():
            self.targets = margin_targets(self.layout, self.fitted, changes)
        if changes.assignment:
            with faults.at("body", "assignment"):
                self.model = _with_assignment(self.model, self.layout, changes.assignment)
        self.dependence = Dependence()
        if changes.dependence and changes.dependence.strength is not None:
            self.dependence = Dependence(changes.dependence.strength)
        elif changes.dependence and changes.dependence.correlations:
            with faults.at("body", "dependence", "correlations"):
                self.dependence = Dependence(copula=self._copula(changes.dependence.correlations))
        self.warnings: list[Notice] = []
        for name, margin in changes.margin.items() if self.targets else ():
            with faults.gathering():
                self.warnings += self._try(name, margin)
        faults.raise_any()

    def _copula(self, correlations: dict[str, float]) -> Copula:
        layout = self.layout
        names = [*layout.covariates, *layout.visit_covariates]
        free = [field for field in layout.of(names) if field.role == "covariate"]
        for name in correlations:
            if name not in [field.name for field in free]:
                why = (
                    "is a modifier, whose effect belongs in the margin"
                    if name in names
                    else "is not a covariate"
                )
                raise RefusalError(
                    f"{name!r} {why}. {suggestion(name, [field.name for field in free])}"
                )
            if layout.by_name[name].type == "categorical":
                raise RefusalError(
                    f"The levels of {name!r} have no order, so it has no normal score."
                )
        cloned = cells_for(self.model, self.fitted, self.targets, has_copula=True) is None
        # Its own assignment, so that changing that later leaves the copula as it is.
        return fit_copula(
            self._usually_assigned,
            list(map(names.index, correlations)),
            list(correlations.values()),
            cloned=cloned,
        )

    def _try(self, name: str, margin: FullMargin | RelativeMargin) -> Iterator[Notice]:
        """Evaluates a margin on usual subjects, and on extreme ones, where it may fail."""
        index, plan = self.layout.responses.index(name), self.model.design.plan
        bounded = self.layout.by_name[name].type == "binary" and index < plan.outcomes
        if isinstance(margin, RelativeMargin) and not (bounded and margin.measure != "odds_ratio"):
            return
        target, noise = self.targets[index], Noise(0, 0, _PILOT_ROWS, "pilot")
        simulation = ModelSimulator(replace(self.model, rules=None), self.fitted)
        usual = simulation.follow(simulation.draw_baseline(noise, {}), noise, natural)
        calibration = with_margin_tables(self.model, self.fitted, {index: target}, Dependence())
        for course in (usual, _extremes(usual, self.model, self.layout)):
            fitted_margins = calibration.margins_for(self.fitted, course, noise)
            if index == plan.outcomes:
                for period in range(plan.first_period, plan.periods):
                    target.hazard(course, fitted_margins, period, 0)
                continue
            visits = self.model.measured[:, index].nonzero()[:, 0].tolist()
            means = torch.stack(
                [target.law(course, fitted_margins, v, index).mean() for v in visits]
            )
            seen = usual.outcomes[visits, :, index]
            far = abs(means.mean() - seen.mean()) > _FAR_SPREADS * seen.std()
            is_read = self._has_fitted_outcomes and (plan.visits > 1 or plan.periods)
            if course is usual and far and is_read:
                detail = (
                    f"The margin puts {name!r} near {float(means.mean()):.4g}, but it was fitted "
                    f"near {float(seen.mean()):.4g}. What follows it in a subject's course is "
                    "extrapolated."
                )
                yield Notice(code="margin_far_from_data", detail=detail)


def _extremes(usual: Course, model: Frengression, layout: CohortLayout) -> Course:
    """Modifiers and treatments take each level or end of their range, combined at random."""
    course, noise = usual.take(torch.arange(_PILOT_ROWS)), Noise(0, 0, _PILOT_ROWS, "extremes")

    def ends(name: str, scope: object) -> Tensor:
        field = layout.by_name[name]
        values = torch.tensor(field.codes or field.span, dtype=torch.float64)
        return values[(noise.uniform(f"{name} {scope}", 1)[0] * len(values)).long()]

    for k in range(model.design.modifiers):
        course.baseline[:, k] = ends(layout.covariates[k], "")
    steady = torch.arange(_PILOT_ROWS) % 2 == 0
    for (k, name), visit in product(enumerate(layout.treatments), range(len(layout.schedule))):
        changing = ends(name, visit * (name in layout.repeated))
        course.treatments[visit, :, k] = torch.where(steady, ends(name, 0), changing)
    return course


def _with_fine_times(fitted: Frengression, layout: CohortLayout, changes: Changes) -> Frengression:
    """Rounding event times to the upload's precision would distort a chosen hazard."""
    events = fitted.events
    margin = changes.margin.get(layout.event.status) if layout.event else None
    if events is None or events.grid is None or margin is None:
        return fitted
    coarse = (events.causes[0].baseline.diff() / events.mesh.diff()).max() > _COARSE_TICK
    if isinstance(margin, RelativeMargin):
        return replace(fitted, events=events.refined(_EXTRA_DECIMALS)) if coarse else fitted
    events = events.refined(_EXTRA_DECIMALS)
    with suppress(RefusalError):  # the margin's own check says what is wrong
        if isinstance(margin.rate, str) and reads_time(margin.rate, ()):
            # A rate is likeliest to be steep near 0, and to jump at a number that it names.
            assert events.grid is not None
            named = torch.tensor(numbers_in(margin.rate), dtype=torch.float64) / events.grid.step
            early = events.mesh[-1] * 2 ** (-torch.arange(1, _EARLY_POINTS).double() / 2)
            events = events.with_points(torch.cat([named, early]))
    return replace(fitted, events=events)


def _with_assignment(
    model: Frengression, layout: CohortLayout, assignment: Assignment
) -> Frengression:
    if assignment.randomize is None:
        assert assignment.strength is not None
        return model if assignment.strength == 1 else with_strength(model, assignment.strength)
    treatment = chosen_treatment(layout, assignment.treatment)
    if treatment.levels is None:
        raise RefusalError(
            f"{treatment.name!r} is a dose, with no arms. Give a `strength` of 0 to randomise it."
        )
    arms = by_arm(assignment.randomize, treatment)
    if abs((total := sum(arms.values())) - 1) > 1e-6:
        raise RefusalError(
            f"The probabilities in `randomize` add up to {total:.7g}, not 1. The arms are "
            f"{listing(treatment.levels)}."
        )
    shares = torch.tensor([arms.get(k, 0.0) for k in range(len(treatment.levels))])
    return randomised(model, layout.treatments.index(treatment.name), shares)
