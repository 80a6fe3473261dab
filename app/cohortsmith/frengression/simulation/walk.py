"""Takes subjects through a fitted model.

Rows lie member by member: a subject keeps one member of the ensemble for all that happens to it.
Treatments alone come from another member, since one that they shared would be a confounder.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.data.history import History
from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.plan import Step
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.distributions import Distribution, Fixed
from cohortsmith.frengression.past.keeping import SoFar
from cohortsmith.frengression.simulation.course import Treatments
from cohortsmith.frengression.simulation.kept_outcomes import kept_means, kept_outcomes
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.survival.hazards import (
    CumulativeHazard,
    DrawnEvent,
    Events,
    exponential,
)


class LawObserver(Protocol):
    """Is shown the laws that a walk draws from, whose averages are sharper than the draws'.

    An observed walk leaves its last outcomes undrawn, unless something else reads them.
    """

    def see_outcome(self, visit: int, index: int, law: Distribution) -> None: ...

    def see_values(self, visit: int, index: int, values: Tensor) -> None:
        """In place of the law of an outcome that rules change. NaN where it does not apply."""

    def see_period(self, period: int, hazards: Sequence[CumulativeHazard | DrawnEvent]) -> None: ...


def by_rows(values: Tensor) -> Tensor:
    """From flat rows to [members, 1, rows]."""
    return values.reshape(MEMBERS, 1, -1)


def first_event(events: Events, ticks: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The end and the cause, from each cause's ticks. A tie goes to the earlier cause."""
    first, cause = torch.stack([each.flatten() for each in ticks]).min(0)
    return events.time_of(first), cause


class Walk:
    def __init__(
        self,
        model: Frengression,
        baseline: Tensor,
        noise: Noise,
        observer: LawObserver | None = None,
    ) -> None:
        self.model, self.noise, self.observer = model, noise, observer
        self.history = History(model.design, baseline)
        self.baseline = baseline
        self.covariates = baseline.new_full((len(model.design.covariates), noise.rows), math.nan)
        self.so_far = SoFar(baseline)

    def reorder(self, rows: Tensor) -> None:
        """Makes each row a copy of the one named."""
        self.history.reorder(rows)
        self.baseline, self.covariates = self.baseline[rows], self.covariates[:, rows]
        if self.model.rules:
            self.so_far = self.so_far.take(rows)

    def _remember(self, visit: int, step: Step, values: Mapping[int, Tensor]) -> None:
        if self.model.rules:
            self.so_far.add(visit, step, values)

    def context(self, visit: int) -> Tensor:
        return self.history.for_past(visit)

    def choose(
        self, visit: int, due: list[int], forced: Treatments, context: Tensor, noise: Noise
    ) -> Treatments:
        """Treatments for rows with this context."""
        noise, rules = noise.within(f"treatments {visit} {due[0]}"), self.model.rules
        fixed = {due.index(index): values for index, values in forced.items()}
        keeper = rules.for_step(visit, "late", due, None, noise, fixed) if rules else None
        chain = self.model.g.assignment(visit, due)
        drawn = chain.draw(noise, context, forced=fixed, visit=visit, keeper=keeper)
        return dict(zip(due, drawn.values.T, strict=True))

    def draw_treatments(self, visit: int, due: list[int], forced: Treatments) -> Treatments:
        if len(forced) < len(due):
            forced = self.choose(visit, due, forced, self.context(visit), self.noise)
        self.add_treatments(visit, forced)
        return forced

    def add_treatments(self, visit: int, values: Treatments) -> None:
        self.history.add_treatments(values)
        self._remember(visit, "late", values)

    def propensities(self, visit: int) -> Tensor:
        return self.model.g.propensities(visit, self.context(visit))

    def draw_covariates(self, visit: int) -> Tensor:
        if due := self.model.design.due(visit, "covariates"):
            chain, noise = self.model.g.covariates(visit), self.noise.within(f"covariates {visit}")
            rules, context = self.model.rules, self.context(visit)
            keeper = rules.for_step(visit, "covariates", due, self.so_far, noise) if rules else None
            drawn = chain.draw(noise, context, visit=visit, by_member=True, keeper=keeper)
            values = self.history.carry_forward(due, drawn.values.T)
            self._remember(visit, "covariates", values)
            self.history.add_covariates(values)
            self.covariates[due] = torch.stack(list(values.values()))
        return self.covariates.T

    def xi(self, visit: int, name: str = "xi") -> Tensor:
        """[outcomes, members, 1, rows], correlated as the outcomes' noise is."""
        factor = self.model.stage(visit).noise_factor
        xi = factor @ self.noise.normal(f"{name} {visit}", len(factor))
        return xi.view(len(factor), MEMBERS, 1, self.noise.rows // MEMBERS)

    def inputs(self, visit: int) -> Inputs:
        return self.history.at_visit(visit).by_member(MEMBERS)

    def laws(self, visit: int) -> dict[int, Distribution]:
        """Of the outcomes that this visit records."""
        inputs, laws = self.inputs(visit), dict[int, Distribution]()
        for index in range(self.model.design.plan.outcomes):
            if isinstance(outcome := self.model.outcome(visit, index), Outcome):
                laws[index] = outcome.law(inputs)
            elif outcome is not None:
                laws[index] = Fixed(outcome, self.noise.rows // MEMBERS)
        return laws

    def draw_outcomes(self, visit: int, means: Tensor | None) -> Tensor:
        laws, plan = self.laws(visit), self.model.design.plan
        is_end = visit == plan.visits - 1 and not plan.periods
        if not (self.observer and is_end and means is None and not self.model.rules):
            return self.draw_outcomes_from(visit, laws, means)
        for index, law in laws.items():
            self.observer.see_outcome(visit, index, law)
        return self.baseline.new_full((1, 1), math.nan)

    def draw_outcomes_from(
        self, visit: int, laws: dict[int, Distribution], means: Tensor | None
    ) -> Tensor:
        xi = self.xi(visit)
        values = {index: law.values(xi[index]) for index, law in laws.items()}
        return self.close_visit(visit, laws, values, means, self.observer)

    def close_visit(
        self,
        visit: int,
        laws: Mapping[int, Distribution],
        values: Mapping[int, Tensor],
        means: Tensor | None,
        observer: LawObserver | None,
        own: Tensor | None = None,
        mean_of: Callable[[Distribution], Tensor] = lambda law: law.mean(),
    ) -> Tensor:
        """Applies the rules to the outcomes drawn. The `laws` are of the rows `own`, or of all."""
        rules, drawn = self.model.rules, {k: column.flatten() for k, column in values.items()}
        ruled = set(laws) & set(rules.outcomes if rules else ())
        kept = (
            kept_outcomes(rules, visit, drawn, self.so_far, self.noise)
            if rules and ruled
            else drawn
        )
        outcomes = torch.full(
            (self.model.design.plan.outcomes, self.noise.rows), math.nan, dtype=torch.float64
        )
        seen = outcomes.clone() if ruled else outcomes
        for index, column in kept.items():
            outcomes[index] = column
            if ruled:  # the model was fitted with a value there, even where a rule blanks it
                seen[index] = column.where(~column.isnan(), drawn[index])
        shown = outcomes.T if own is None else outcomes.T[own]
        for index, law in laws.items():
            if observer and index in ruled:
                observer.see_values(visit, index, by_rows(shown[:, index]))
            elif observer:
                observer.see_outcome(visit, index, law)
            if means is not None:
                means[:, index] = mean_of(law).flatten()
        if means is not None and rules and ruled:
            so_far = self.so_far if own is None else self.so_far.take(own)
            factor = self.model.stage(visit).noise_factor
            for index, mean in kept_means(rules, visit, laws, factor, so_far).items():
                means[:, index] = mean
        self._remember(visit, "outcomes", kept)
        self.history.add_outcomes(seen.T)
        return shown

    @property
    def events(self) -> Events:
        assert self.model.events is not None
        return self.model.events

    def hazards(self, period: int) -> list[CumulativeHazard]:
        inputs = self.history.in_period(period).by_member(MEMBERS)
        return [self.events.cumulative(cause, period, inputs) for cause in self.events.causes]

    def draw_events(self, period: int) -> tuple[Tensor, Tensor]:
        return self.draw_events_from(period, self.hazards(period))

    def draw_events_from(
        self, period: int, hazards: list[CumulativeHazard]
    ) -> tuple[Tensor, Tensor]:
        if self.observer:
            self.observer.see_period(period, hazards)
        draws = exponential(self.noise.uniform(f"events {period}", len(hazards)))
        ticks = [each.reached(by_rows(own)) for each, own in zip(hazards, draws, strict=True)]
        return first_event(self.events, ticks)
