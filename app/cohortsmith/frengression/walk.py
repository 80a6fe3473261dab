"""Takes subjects through a fitted model.

Rows lie member by member: a subject keeps one member of the ensemble for all that happens to it.
Treatments alone are dealt apart, since a member that they shared would be a confounder.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.course import Treatments
from cohortsmith.frengression.events import Cumulative, Events, Struck, exponential
from cohortsmith.frengression.folds import MEMBERS
from cohortsmith.frengression.history import History
from cohortsmith.frengression.laws import Distribution, Fixed
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.noise import Noise
from cohortsmith.frengression.outcome import Inputs, Outcome


class Watcher(Protocol):
    """Is shown the laws that a walk draws from, whose averages are sharper than the draws'."""

    def see_outcome(self, visit: int, index: int, law: Distribution) -> None: ...

    def see_period(self, period: int, hazards: Sequence[Cumulative | Struck]) -> None: ...


def by_rows(values: Tensor) -> Tensor:
    """From flat rows to [members, 1, rows]."""
    return values.reshape(MEMBERS, 1, -1)


def first_event(events: Events, ticks: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The end and the cause, from each cause's ticks. A tie goes to the earlier cause."""
    first, cause = torch.stack([each.flatten() for each in ticks]).min(0)
    return events.time_of(first), cause


class Walk:
    def __init__(
        self, model: Frengression, baseline: Tensor, noise: Noise, watcher: Watcher | None = None
    ) -> None:
        self.model, self.noise, self.watcher = model, noise, watcher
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
        drawn = self.model.assignment(visit, due).draw(
            context,
            noise.within(f"treatments {visit} {due[0]}"),
            forced={due.index(index): values for index, values in forced.items()},
            visit=visit,
        )
        return dict(zip(due, drawn.values.T, strict=True))

    def assign(self, visit: int, due: list[int], forced: Treatments) -> Treatments:
        if len(forced) < len(due):
            forced = self.choose(visit, due, forced, self.context(visit), self.noise)
        self.history.add_treatments(forced)
        return forced

    def propensities(self, visit: int) -> Tensor:
        return self.model.propensities(visit, self.context(visit))

    def measure(self, visit: int) -> Tensor:
        if due := self.model.covariates_due(visit):
            chain, noise = (
                self.model.stage(visit).covariates,
                self.noise.within(f"covariates {visit}"),
            )
            drawn = chain.draw(self.context(visit), noise, visit=visit, dealt=True).values.T
            self.history.add_covariates(dict(zip(due, drawn, strict=True)))
            self.covariates[due] = drawn
        return self.covariates.T

    def xi(self, visit: int, name: str = "xi") -> Tensor:
        """[outcomes, members, 1, rows], correlated as the outcomes' noise is."""
        factor = self.model.stage(visit).noise_factor
        xi = factor @ self.noise.normal(f"{name} {visit}", len(factor))
        return xi.view(len(factor), MEMBERS, 1, self.noise.rows // MEMBERS)

    def inputs(self, visit: int) -> Inputs:
        return self.history.at_visit(visit).dealt(MEMBERS)

    def laws(self, visit: int) -> dict[int, Distribution]:
        """Of the outcomes that this visit records."""
        inputs, laws = self.inputs(visit), dict[int, Distribution]()
        for index in range(self.model.design.plan.outcomes):
            if isinstance(outcome := self.model.outcome(visit, index), Outcome):
                laws[index] = outcome.law(inputs)
            elif outcome is not None:
                laws[index] = Fixed(outcome, self.noise.rows // MEMBERS)
        return laws

    def respond(self, visit: int, means: Tensor | None) -> Tensor:
        return self.respond_from(visit, self.laws(visit), means)

    def respond_from(
        self, visit: int, laws: dict[int, Distribution], means: Tensor | None
    ) -> Tensor:
        xi, values = self.xi(visit), {}
        for index, law in laws.items():
            if self.watcher:
                self.watcher.see_outcome(visit, index, law)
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

    def hazards(self, period: int) -> list[Cumulative]:
        inputs = self.history.in_period(period).dealt(MEMBERS)
        return [self.events.cumulative(cause, period, inputs) for cause in self.events.causes]

    def endure(self, period: int) -> tuple[Tensor, Tensor]:
        return self.endure_from(period, self.hazards(period))

    def endure_from(self, period: int, hazards: list[Cumulative]) -> tuple[Tensor, Tensor]:
        if self.watcher:
            self.watcher.see_period(period, hazards)
        draws = exponential(self.noise.uniform(f"events {period}", len(hazards)))
        ticks = [each.reached(by_rows(own)) for each, own in zip(hazards, draws, strict=True)]
        return first_event(self.events, ticks)
