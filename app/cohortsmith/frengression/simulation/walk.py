"""Takes subjects through a fitted model.

Rows lie member by member: a subject keeps one member of the ensemble for all that happens to it.
Treatments alone come from another member, since one that they shared would be a confounder.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.data.history import History
from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.distributions import Distribution, Fixed
from cohortsmith.frengression.simulation.course import Treatments
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.survival.hazards import (
    CumulativeHazard,
    DrawnEvent,
    Events,
    exponential,
)


class LawObserver(Protocol):
    """Is shown the laws that a walk draws from, whose averages are sharper than the draws'."""

    def see_outcome(self, visit: int, index: int, law: Distribution) -> None: ...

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

    def reorder(self, rows: Tensor) -> None:
        """Makes each row a copy of the one named."""
        self.history.reorder(rows)
        self.baseline, self.covariates = self.baseline[rows], self.covariates[:, rows]

    def context(self, visit: int) -> Tensor:
        return self.history.for_past(visit)

    def choose(
        self, visit: int, due: list[int], forced: Treatments, context: Tensor, noise: Noise
    ) -> Treatments:
        """Treatments for rows with this context."""
        drawn = self.model.g.assignment(visit, due).draw(
            noise.within(f"treatments {visit} {due[0]}"),
            context,
            forced={due.index(index): values for index, values in forced.items()},
            visit=visit,
        )
        return dict(zip(due, drawn.values.T, strict=True))

    def draw_treatments(self, visit: int, due: list[int], forced: Treatments) -> Treatments:
        if len(forced) < len(due):
            forced = self.choose(visit, due, forced, self.context(visit), self.noise)
        self.history.add_treatments(forced)
        return forced

    def propensities(self, visit: int) -> Tensor:
        return self.model.g.propensities(visit, self.context(visit))

    def draw_covariates(self, visit: int) -> Tensor:
        if due := self.model.design.due(visit, "covariates"):
            chain, noise = self.model.g.covariates(visit), self.noise.within(f"covariates {visit}")
            drawn = chain.draw(noise, self.context(visit), visit=visit, by_member=True).values.T
            values = self.history.carry_forward(due, drawn)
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
        return self.draw_outcomes_from(visit, self.laws(visit), means)

    def draw_outcomes_from(
        self, visit: int, laws: dict[int, Distribution], means: Tensor | None
    ) -> Tensor:
        xi, values = self.xi(visit), {}
        for index, law in laws.items():
            if self.observer:
                self.observer.see_outcome(visit, index, law)
            if means is not None:
                means[:, index] = law.mean().flatten()
            values[index] = law.values(xi[index])
        return self.close_visit(values)

    def close_visit(self, values: dict[int, Tensor]) -> Tensor:
        shape = (self.model.design.plan.outcomes, self.noise.rows)
        outcomes = torch.full(shape, math.nan, dtype=torch.float64)
        for index, column in values.items():
            outcomes[index] = column.flatten()
        self.history.add_outcomes(outcomes.T)
        return outcomes.T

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
