"""The fitted margin, as a law of its own: to be kept, or for a chosen effect to be added to.

A flexible f is only implied by the fit, so it is read off particles that follow the fitted model
under the same treatments. One of them may be held at its reference value.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.calibration.dependence import by_particle
from cohortsmith.frengression.data.history import History
from cohortsmith.frengression.data.plan import Step
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.outcome.conditional import Law, Outcome
from cohortsmith.frengression.outcome.distributions import Distribution, Fixed, Sample
from cohortsmith.frengression.simulation.course import Course, Treatments
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.walk import Walk, by_rows
from cohortsmith.frengression.survival.hazards import (
    UNSCALED,
    CumulativeHazard,
    hazards_of,
    incidence,
)

# A treatment's position and the value at which it is held, if any is.
HeldTreatment = tuple[int, float] | None


class FittedMargin(Protocol):
    def law(self, visit: int, index: int) -> Distribution: ...

    def hazard(self, period: int, cause: int) -> CumulativeHazard: ...


FittedMargins = Callable[[HeldTreatment], FittedMargin]


def _treatments(course: Course, visit: int, due: list[int], held: HeldTreatment) -> Treatments:
    given = {k: course.treatments[visit, :, k] for k in due}
    return {
        k: torch.full_like(x, held[1]) if held and held[0] == k else x for k, x in given.items()
    }


class ExplicitMargin:
    """For a pre-additive f, which is the margin as it stands."""

    def __init__(self, model: Frengression, course: Course, held: HeldTreatment) -> None:
        self._model, self._course, self._held = model, course, held
        self._history = History(model.design, course.baseline)
        self._steps = model.design.plan.steps()
        self._reached: tuple[int, Step] | None = None

    def law(self, visit: int, index: int) -> Distribution:
        while self._reached != (visit, "outcomes"):
            self._reached = next(self._steps)
            due = self._model.design.plan.decided(*self._reached)
            given = _treatments(self._course, self._reached[0], due, self._held)
            self._history.add_treatments(given)
        outcome = self._model.stage(visit).outcomes[index]
        if not isinstance(outcome, Outcome):
            return Fixed(outcome, self._history.rows // MEMBERS)
        return Law(outcome.response, outcome.f(self._history.at_visit(visit).by_member(MEMBERS)))

    def hazard(self, period: int, cause: int) -> CumulativeHazard:
        raise NotImplementedError("a pre-additive fit has no event")


class ParticleMargin:
    """Each subject's own particles, weighted by survival.

    Their survival and their outcomes are unbiased for the fitted ones, so the margin is kept
    exactly. If `pooled`, the members' particles are taken together.
    """

    def __init__(
        self,
        model: Frengression,
        course: Course,
        held: HeldTreatment,
        noise: Noise,
        *,
        pooled: bool = False,
    ) -> None:
        self._model, self._course, self._held, self._pooled = model, course, held, pooled
        self._subjects = len(course.baseline)
        self._particles = noise.rows // self._subjects
        modifiers = {k: self._spread(course.baseline[:, k]) for k in range(model.design.modifiers)}
        baseline = model.g.baseline.draw(noise, forced=modifiers)
        self._walk = Walk(model, baseline.values, noise)
        self.weights = self.arranged(torch.ones(noise.rows, dtype=torch.float64))
        self.laws: dict[int, Distribution] = {}
        self.drawn, self.heights = torch.empty(0), torch.empty(0)
        self.steps, self._reached = self._steps(), (-1, "")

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

    def _steps(self) -> Iterator[tuple[int, Step]]:
        walk, plan = self._walk, self._model.design.plan
        for visit, step in plan.steps():
            if due := plan.decided(visit, step):
                given = _treatments(self._course, visit, due, self._held)
                walk.history.add_treatments({k: self._spread(x) for k, x in given.items()})
            elif step == "covariates":
                walk.draw_covariates(visit)
            elif step == "outcomes":
                self.laws = walk.laws(visit)
                self.drawn = walk.draw_outcomes_from(visit, self.laws, None)
            elif step == "events":
                knots = walk.events.knots(visit)
                hazards = torch.stack([each.at(knots).diff(dim=1) for each in walk.hazards(visit)])
                chances = torch.stack(list(map(self.average, incidence(hazards, knots.diff()))))
                rises = hazards_of(chances, knots.diff()).mT
                self.heights = torch.nn.functional.pad(rises.cumsum(3), (1, 0))
                survival = self.arranged(-hazards.sum((0, 2))).exp().clamp(min=1e-12)
                self.weights = self.weights * survival
                self.weights = self.weights / self.weights.mean(1, keepdim=True)
            yield visit, step

    def _reach(self, visit: int, step: Step) -> None:
        while self._reached != (visit, step):
            self._reached = next(self.steps)

    def law(self, visit: int, index: int) -> Distribution:
        self._reach(visit, "outcomes")
        if levels := self.laws[index].discrete():
            return replace(levels, above=self.average(levels.above))
        return Sample.of(self.arranged(self.drawn[:, index]), self.weights)

    def hazard(self, period: int, cause: int) -> CumulativeHazard:
        self._reach(period, "events")
        return CumulativeHazard(
            self._walk.events.knots(period), self.heights[cause].contiguous(), UNSCALED
        )
