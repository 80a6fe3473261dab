"""Takes subjects through a model whose margins are prescribed."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.calibration.anchors import Anchor, Pin
from cohortsmith.frengression.calibration.ranks import Normaliser, Ranks
from cohortsmith.frengression.calibration.scores import (
    Copula,
    HazardScore,
    Score,
    by_particle,
    to_exponential,
    to_normal,
    unrelated,
)
from cohortsmith.frengression.course import Course, Treatments
from cohortsmith.frengression.events import Cumulative, Struck
from cohortsmith.frengression.laws import Distribution, integrated_mean
from cohortsmith.frengression.noise import Noise
from cohortsmith.frengression.outcome import Inputs, Outcome
from cohortsmith.frengression.spline import Spline
from cohortsmith.frengression.walk import Walk, Watcher, by_rows, first_event

Anchors = Callable[[Pin], Anchor]


class Target(Protocol):
    """A margin in f's place. It may read the course's modifiers and treatments, and its anchor."""

    @property
    def pins(self) -> tuple[Pin, ...]:
        """Of the anchors that it reads."""

    def law(self, course: Course, anchors: Anchors, visit: int, index: int) -> Distribution: ...

    def hazard(self, course: Course, anchors: Anchors, period: int, cause: int) -> Cumulative: ...


@dataclass(frozen=True)
class Dependence:
    """What stands in h's place. It reads a dose only within `dose_range`, where tables cover it."""

    strength: float = 1.0
    copula: Copula | None = None
    dose_range: tuple[int, float, float] | None = None

    def weaken(self, normals: Tensor, fresh: Tensor) -> Tensor:
        if self.strength == 1:
            return normals
        return self.strength * normals + math.sqrt(1 - self.strength**2) * fresh

    def needed(self, threshold: Tensor, fresh: Tensor) -> Tensor:
        """The normal that `weaken` takes to the threshold."""
        return (threshold - math.sqrt(1 - self.strength**2) * fresh) / max(self.strength, 1e-9)

    def score(self, walk: Walk, visit: int, index: int, inputs: Inputs) -> Spline:
        if self.copula:
            return self.copula.score(walk, visit)
        if not isinstance(outcome := walk.model.outcome(visit, index), Outcome):
            return unrelated(walk)
        if self.dose_range:
            dose, low, high = self.dose_range
            shown = [
                x.clamp(low, high) if k == dose else x for k, x in enumerate(inputs.treatments)
            ]
            inputs = replace(inputs, treatments=tuple(shown))
        return outcome.score(inputs)

    def hazard_score(self, walk: Walk, period: int, cause: int, fitted: Cumulative) -> Score:
        if self.copula is None:
            return HazardScore(fitted.scale)
        return unrelated(walk) if cause else self.copula.score(walk, period)


@dataclass(frozen=True)
class _Conditional:
    """A subject's outcome given its past, as a function of h's noise."""

    margin: Distribution
    score: Spline
    normalise: Normaliser
    weaken: Callable[[Tensor, Tensor], Tensor]
    fresh: Tensor

    def values(self, normals: Tensor) -> Tensor:
        return self.margin.values(self.weaken(self.normalise(self.score(normals)), self.fresh))

    def mean(self) -> Tensor:
        return integrated_mean(self, 96)

    def exact_mean(self) -> None:
        return None

    def discrete(self) -> None:
        return None


class CalibratedWalk:
    """`walk` holds each subject's particles. Without `ranks`, outcomes come from the margins alone.

    `targets` are keyed by position among the outcomes, then the causes. With visits or events,
    every one has a target.
    """

    def __init__(
        self,
        walk: Walk,
        course: Course,
        noise: Noise,
        targets: Mapping[int, Target],
        anchors: Anchors,
        dependence: Dependence,
        ranks: Ranks | None,
        watcher: Watcher | None = None,
    ) -> None:
        self._walk, self._course, self._noise = walk, course, noise
        self._targets, self._anchors, self._dependence = targets, anchors, dependence
        self._ranks, self._watcher = ranks, watcher
        self._plan = walk.model.design.plan
        self._arranged = partial(by_particle, subjects=noise.rows)
        self._own = self._arranged(torch.arange(walk.noise.rows))[:, 0].flatten()
        self._budgets: dict[int, Tensor] = {}

    def _slot(self, step: int, position: int) -> int:
        return step * (max(self._targets) + 1) + position

    def assign(self, visit: int, due: list[int], forced: Treatments) -> Treatments:
        if len(forced) < len(due):
            context = self._walk.context(visit)[self._own]
            forced = self._walk.choose(visit, due, forced, context, self._noise)
        particles = self._walk.noise.rows // self._noise.rows
        self._walk.history.add_treatments(
            {k: by_rows(x).expand(-1, particles, -1).flatten() for k, x in forced.items()}
        )
        return forced

    def propensities(self, visit: int) -> Tensor:
        context = self._walk.context(visit)[self._own]
        return self._walk.model.propensities(visit, context)

    def measure(self, visit: int) -> Tensor:
        return self._walk.measure(visit)[self._own]

    def respond(self, visit: int, means: Tensor | None) -> Tensor:
        walk, values = self._walk, {}
        xi, fresh, inputs = walk.xi(visit), walk.xi(visit, "fresh"), walk.inputs(visit)
        for index in range(self._plan.outcomes):
            if (outcome := walk.model.outcome(visit, index)) is None:
                continue
            if index not in self._targets:
                assert isinstance(outcome, Outcome)
                values[index] = outcome.law(inputs).values(xi[index])
                law: Distribution = outcome.law(
                    walk.history.at_visit(visit).take(self._own.view(len(xi[0]), -1))
                )
            else:
                law = self._targets[index].law(self._course, self._anchors, visit, index)
                normals, own = self._arranged(xi[index]), self._arranged(fresh[index])
                margin = law
                if self._ranks:
                    score = self._dependence.score(walk, visit, index, inputs)
                    drawn = self._arranged(score(xi[index]))
                    normals, normalise = self._ranks.rank(self._slot(visit, index), score, drawn)
                    normals = self._dependence.weaken(normals, own)
                    score = score.first(drawn.shape[2])
                    law = _Conditional(
                        margin, score, normalise, self._dependence.weaken, own[:, :1]
                    )
                values[index] = margin.values(normals)
            if self._watcher:
                self._watcher.see_outcome(visit, index, law)
            if means is not None:
                means[:, index] = self._conditional_mean(law).flatten()
        return walk.close_visit(values)[self._own]

    def _conditional_mean(self, law: Distribution) -> Tensor:
        if not isinstance(law, _Conditional) or self._dependence.strength == 1:
            return law.mean()
        nodes = torch.linspace(-4, 4, 13, dtype=torch.float64)
        means = [integrated_mean(replace(law, fresh=node), 32) for node in nodes]
        return torch.stack(means, 2) @ (-nodes.square() / 2).softmax(0)

    def endure(self, period: int) -> tuple[Tensor, Tensor]:
        walk, first = self._walk, self._plan.outcomes
        margins = [
            self._targets[first + cause].hazard(self._course, self._anchors, period, cause)
            for cause in range(len(walk.events.causes))
        ]
        if self._ranks is None:
            walk.watcher = self._watcher
            return walk.endure_from(period, margins)
        ticks: list[Tensor] = []
        for cause, (margin, fitted) in enumerate(zip(margins, walk.hazards(period), strict=True)):
            earlier = torch.stack(ticks).isfinite().any(0) if ticks else None
            ticks.append(self._strike(self._ranks, period, cause, margin, fitted, earlier))
        self._ranks.replenish(period)
        own = torch.stack(ticks)[:, :, :1]
        if self._watcher:
            self._watcher.see_period(period, Struck.by_first(own))
        return first_event(walk.events, list(own))

    def _strike(
        self,
        ranks: Ranks,
        period: int,
        cause: int,
        margin: Cumulative,
        fitted: Cumulative,
        earlier: Tensor | None,
    ) -> Tensor:
        """Each particle's tick. `earlier` marks those that another cause strikes in this period."""
        walk, whole = self._walk, margin.at(margin.knots[-1:])
        if cause in self._budgets:
            ticks = margin.reached(self._budgets[cause])
            self._budgets[cause] = (self._budgets[cause] - whole).clamp(min=0)
            return ticks
        xi, fresh = walk.noise.normal(f"events {period} {cause}", 2)
        fresh, slot = self._arranged(fresh), self._slot(period, self._plan.outcomes + cause)
        score = self._dependence.hazard_score(walk, period, cause, fitted)
        normals = self._dependence.weaken(
            ranks.rank(slot, score, self._arranged(score(by_rows(xi))))[0], fresh
        )
        if earlier is not None:
            # They are not among those ranked. Plain noise keeps the causes independent overall.
            normals = torch.where(earlier, fresh, normals)
        budget = to_exponential(normals)
        ticks = margin.reached(budget)
        if self._dependence.copula and self._plan.visits == 1:
            # With no visits the copula is with the whole time, so one draw lasts through it.
            self._budgets[cause] = (budget - whole).clamp(min=0)
        ranks.thin(
            slot, score, lambda: self._dependence.needed(to_normal(whole), fresh), ticks.isfinite()
        )
        return ticks
