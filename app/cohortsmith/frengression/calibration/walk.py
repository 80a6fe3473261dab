"""Takes subjects through a model whose margins are prescribed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from cohortsmith.frengression.calibration.dependence import (
    Dependence,
    by_particle,
    to_exponential,
    to_normal,
)
from cohortsmith.frengression.calibration.fitted_margin import FittedMargins
from cohortsmith.frengression.calibration.ranks import Normaliser, Ranks
from cohortsmith.frengression.calibration.targets import Target
from cohortsmith.frengression.numerics.spline import Spline
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.distributions import Distribution, integrated_mean
from cohortsmith.frengression.simulation.course import Course, Treatments
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.walk import LawObserver, Walk, by_rows, first_event
from cohortsmith.frengression.survival.hazards import CumulativeHazard, DrawnEvent


@dataclass(frozen=True)
class _Conditional:
    """A subject's outcome given its past, as a function of h's noise."""

    margin: Distribution
    h: Spline
    normalise: Normaliser
    weaken: Callable[[Tensor, Tensor], Tensor]
    fresh: Tensor

    def values(self, normals: Tensor) -> Tensor:
        return self.margin.values(self.weaken(self.normalise(self.h(normals)), self.fresh))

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
        fitted_margins: FittedMargins,
        dependence: Dependence,
        ranks: Ranks | None,
        observer: LawObserver | None = None,
    ) -> None:
        self._walk, self._course, self._noise = walk, course, noise
        self._targets, self._fitted_margins, self._dependence = targets, fitted_margins, dependence
        self._ranks, self._observer = ranks, observer
        self._plan = walk.model.design.plan
        self._arranged = partial(by_particle, subjects=noise.rows)
        self._own = self._arranged(torch.arange(walk.noise.rows))[:, 0].flatten()
        self._hazard_left: dict[int, Tensor] = {}

    def _slot(self, step: int, position: int) -> int:
        return step * (max(self._targets) + 1) + position

    def draw_treatments(self, visit: int, due: list[int], forced: Treatments) -> Treatments:
        if len(forced) < len(due):
            context = self._walk.context(visit)[self._own]
            forced = self._walk.choose(visit, due, forced, context, self._noise)
        particles = self._walk.noise.rows // self._noise.rows
        self._walk.add_treatments(
            visit, {k: by_rows(x).expand(-1, particles, -1).flatten() for k, x in forced.items()}
        )
        return forced

    def propensities(self, visit: int) -> Tensor:
        context = self._walk.context(visit)[self._own]
        return self._walk.model.g.propensities(visit, context)

    def draw_covariates(self, visit: int) -> Tensor:
        return self._walk.draw_covariates(visit)[self._own]

    def draw_outcomes(self, visit: int, means: Tensor | None) -> Tensor:
        walk, values, laws = self._walk, {}, {}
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
                law = self._targets[index].law(self._course, self._fitted_margins, visit, index)
                normals, own = self._arranged(xi[index]), self._arranged(fresh[index])
                margin = law
                if self._ranks:
                    h = self._dependence.h(walk, visit, index, inputs)
                    drawn = self._arranged(h(xi[index]))
                    normals, normalise = self._ranks.rank(self._slot(visit, index), h, drawn)
                    normals = self._dependence.weaken(normals, own)
                    h = h.first(drawn.shape[2])
                    law = _Conditional(margin, h, normalise, self._dependence.weaken, own[:, :1])
                values[index] = margin.values(normals)
            laws[index] = law
        return walk.close_visit(
            visit, laws, values, means, self._observer, self._own, self._conditional_mean
        )

    def _conditional_mean(self, law: Distribution) -> Tensor:
        if not isinstance(law, _Conditional) or self._dependence.strength == 1:
            return law.mean()
        nodes = torch.linspace(-4, 4, 13, dtype=torch.float64)
        means = [integrated_mean(replace(law, fresh=node), 32) for node in nodes]
        return torch.stack(means, 2) @ (-nodes.square() / 2).softmax(0)

    def draw_events(self, period: int) -> tuple[Tensor, Tensor]:
        walk, first = self._walk, self._plan.outcomes
        margins = [
            self._targets[first + cause].hazard(self._course, self._fitted_margins, period, cause)
            for cause in range(len(walk.events.causes))
        ]
        if self._ranks is None:
            walk.observer = self._observer
            return walk.draw_events_from(period, margins)
        ticks: list[Tensor] = []
        for cause, (margin, fitted) in enumerate(zip(margins, walk.hazards(period), strict=True)):
            earlier = torch.stack(ticks).isfinite().any(0) if ticks else None
            ticks.append(self._event_ticks(self._ranks, period, cause, margin, fitted, earlier))
        self._ranks.replenish(period)
        own = torch.stack(ticks)[:, :, :1]
        if self._observer:
            self._observer.see_period(period, DrawnEvent.by_first(own))
        return first_event(walk.events, list(own))

    def _event_ticks(
        self,
        ranks: Ranks,
        period: int,
        cause: int,
        margin: CumulativeHazard,
        fitted: CumulativeHazard,
        earlier: Tensor | None,
    ) -> Tensor:
        """Each particle's tick. `earlier` marks those whom another cause ends in this period."""
        walk, whole = self._walk, margin.at(margin.knots[-1:])
        if cause in self._hazard_left:
            ticks = margin.reached(self._hazard_left[cause])
            self._hazard_left[cause] = (self._hazard_left[cause] - whole).clamp(min=0)
            return ticks
        xi, fresh = walk.noise.normal(f"events {period} {cause}", 2)
        fresh, slot = self._arranged(fresh), self._slot(period, self._plan.outcomes + cause)
        h = self._dependence.hazard_association(walk, period, cause, fitted)
        normals = self._dependence.weaken(
            ranks.rank(slot, h, self._arranged(h(by_rows(xi))))[0], fresh
        )
        if earlier is not None:
            # They are not among those ranked. Plain noise keeps the causes independent overall.
            normals = torch.where(earlier, fresh, normals)
        needed = to_exponential(normals)
        ticks = margin.reached(needed)
        if self._dependence.copula and self._plan.visits == 1:
            # With no visits the copula is with the whole time, so one draw lasts through it.
            self._hazard_left[cause] = (needed - whole).clamp(min=0)
        ranks.thin(
            slot, h, lambda: self._dependence.needed(to_normal(whole), fresh), ticks.isfinite()
        )
        return ticks
