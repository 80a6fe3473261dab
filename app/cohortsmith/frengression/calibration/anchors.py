"""The fitted margin, as a law of its own: to be kept, or for a chosen effect to be added to.

A flexible f is only implied by the fit, so it is read off particles that follow the fitted model
under the same treatments. An anchor may pin a treatment at its reference value.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.calibration.scores import by_particle
from cohortsmith.frengression.course import Course, Treatments
from cohortsmith.frengression.events import UNSCALED, Cumulative, hazards_of, incidence
from cohortsmith.frengression.folds import MEMBERS
from cohortsmith.frengression.history import History
from cohortsmith.frengression.laws import Distribution, Fixed, Sample
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.noise import Noise
from cohortsmith.frengression.outcome import Law, Outcome
from cohortsmith.frengression.walk import Walk, by_rows

# A treatment's position and the value at which it is held, if any is.
Pin = tuple[int, float] | None


class Anchor(Protocol):
    def law(self, visit: int, index: int) -> Distribution: ...

    def hazard(self, period: int, cause: int) -> Cumulative: ...


def _treatments(
    model: Frengression, course: Course, visit: int, pin: Pin, early: bool
) -> Treatments:
    given = {
        k: course.treatments[visit, :, k] for k in model.design.plan.decided(visit, early=early)
    }
    return {k: torch.full_like(x, pin[1]) if pin and pin[0] == k else x for k, x in given.items()}


class ExplicitAnchor:
    """For a pre-additive f, which is the margin as it stands."""

    def __init__(self, model: Frengression, course: Course, pin: Pin) -> None:
        self._model, self._course, self._pin = model, course, pin
        self._history, self._visits = History(model.design, course.baseline), 0

    def law(self, visit: int, index: int) -> Distribution:
        for step in range(self._visits, visit + 1):
            for early in (True, False):
                self._history.add_treatments(
                    _treatments(self._model, self._course, step, self._pin, early)
                )
            self._visits += 1
        outcome = self._model.stage(visit).outcomes[index]
        if not isinstance(outcome, Outcome):
            return Fixed(outcome, self._history.rows // MEMBERS)
        return Law(outcome.response, outcome.curve(self._history.at_visit(visit).dealt(MEMBERS)))

    def hazard(self, period: int, cause: int) -> Cumulative:
        raise NotImplementedError("a pre-additive fit has no event")


class ParticleAnchor:
    """Each subject's own particles, weighted by survival.

    Their survival and their outcomes are unbiased for the fitted ones, so the margin is kept
    exactly. If `pooled`, the members' particles are taken together.
    """

    def __init__(
        self, model: Frengression, course: Course, pin: Pin, noise: Noise, *, pooled: bool = False
    ) -> None:
        self._model, self._course, self._pin, self._pooled = model, course, pin, pooled
        self._subjects = len(course.baseline)
        self._particles = noise.rows // self._subjects
        modifiers = {k: self._spread(course.baseline[:, k]) for k in range(model.design.modifiers)}
        baseline = model.baseline.draw(torch.empty(noise.rows, 0), noise, forced=modifiers)
        self._walk = Walk(model, baseline.values, noise)
        self.weights = self.arranged(torch.ones(noise.rows, dtype=torch.float64))
        self.laws: dict[int, Distribution] = {}
        self.drawn, self.heights = torch.empty(0), torch.empty(0)
        self.steps, self._reached = self._steps(), ("", -1)

    def arranged(self, flat: Tensor) -> Tensor:
        """[members or 1, particles, subjects]."""
        values = by_particle(flat, self._subjects)
        return values.flatten(0, 1)[None] if self._pooled else values

    def average(self, values: Tensor) -> Tensor:
        """[members or 1, width, subjects] from [members, width, rows]."""
        weights = self.weights / self.weights.sum(1, keepdim=True)
        arranged = values.unflatten(2, (self._particles, -1))
        averages: Tensor = (arranged * weights.view(MEMBERS, 1, self._particles, -1)).sum(2)
        return averages.sum(0, keepdim=True) if self._pooled else averages

    def _spread(self, values: Tensor) -> Tensor:
        return by_rows(values).expand(-1, self._particles, -1).flatten()

    def _steps(self) -> Iterator[tuple[str, int]]:
        walk, plan = self._walk, self._model.design.plan
        for step in range(max(plan.visits, plan.periods)):
            if step < plan.visits:
                for early in (True, False):
                    given = _treatments(self._model, self._course, step, self._pin, early)
                    walk.history.add_treatments({k: self._spread(x) for k, x in given.items()})
                    if early:
                        walk.measure(step)
                self.laws = walk.laws(step)
                self.drawn = walk.respond_from(step, self.laws, None)
                yield "visit", step
            if step < plan.periods:
                knots = walk.events.knots(step)
                hazards = torch.stack([each.at(knots).diff(dim=1) for each in walk.hazards(step)])
                chances = torch.stack(list(map(self.average, incidence(hazards, knots.diff()))))
                rises = hazards_of(chances, knots.diff()).mT
                self.heights = torch.nn.functional.pad(rises.cumsum(3), (1, 0))
                self.weights = self.weights * self.arranged(-hazards.sum((0, 2))).exp().clamp(
                    min=1e-12
                )
                self.weights = self.weights / self.weights.mean(1, keepdim=True)
                yield "period", step

    def _reach(self, kind: str, step: int) -> None:
        while self._reached != (kind, step):
            self._reached = next(self.steps)

    def law(self, visit: int, index: int) -> Distribution:
        self._reach("visit", visit)
        if levels := self.laws[index].discrete():
            return replace(levels, above=self.average(levels.above))
        return Sample.of(self.arranged(self.drawn[:, index]), self.weights)

    def hazard(self, period: int, cause: int) -> Cumulative:
        self._reach("period", period)
        return Cumulative(
            self._walk.events.knots(period), self.heights[cause].contiguous(), UNSCALED
        )
