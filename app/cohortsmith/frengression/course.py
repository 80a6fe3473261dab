"""The one loop over visits, and what it asks of a fitted model, a derived one or a scenario.

A study with one time point has one visit. Values are float64, and NaN where there is none.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from typing import Literal, Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.chain import Draw
from cohortsmith.frengression.noise import Noise, take_rows

Extra = Literal["propensity", "conditional_means"]
Treatments = Mapping[int, Tensor]


@dataclass(frozen=True)
class Plan:
    """What happens at which visit. Treatments are named by position.

    Events happen in `periods`: the first begin with a visit each, and any others have none.
    """

    visits: int
    periods: int
    covariates: int
    treatments: int
    outcomes: int
    early: tuple[int, ...] = ()
    repeated: tuple[int, ...] = ()

    def decided(self, visit: int, *, early: bool) -> list[int]:
        due = self.repeated if visit else range(self.treatments)
        return [index for index in due if (index in self.early) == early]


@dataclass
class Course:
    """What becomes of subjects who are never lost. `baseline` is [rows, columns].

    `covariates`, `treatments`, `outcomes` and the extras are [visits, rows, columns], and run on
    past an event as if it had not happened. `end` [rows] is the event's time, or its visit's
    position where it has no time, or infinity. `cause` is 0 for the event, then the competing ones.
    """

    baseline: Tensor
    covariates: Tensor
    treatments: Tensor
    outcomes: Tensor
    end: Tensor
    cause: Tensor
    means: Tensor | None = None
    propensities: Tensor | None = None

    @staticmethod
    def blank(plan: Plan, baseline: Tensor) -> "Course":
        rows = len(baseline)
        covariates, treatments, outcomes = (
            baseline.new_full((plan.visits, width, rows), math.nan).mT
            for width in (plan.covariates, plan.treatments, plan.outcomes)
        )
        never = baseline.new_full((rows,), math.inf)
        return Course(baseline, covariates, treatments, outcomes, never, torch.zeros(rows).long())

    @staticmethod
    def of_baseline(baseline: Tensor) -> "Course":
        return Course.blank(Plan(1, 0, 0, 0, 0), baseline)

    def take(self, rows: Tensor) -> "Course":
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return Course(
            **{
                name: take_rows(part, rows) if part.dim() > 1 else part.index_select(0, rows)
                for name, part in parts.items()
                if part is not None
            }
        )


@dataclass(frozen=True)
class Seen:
    """What a study would record of a course.

    `attended` and `gone` (for good) are [visits, rows]; `missing` is [visits, rows, outcomes].
    `censored` [rows] is a time or infinity, and `reason` the position of its status.
    """

    attended: Tensor
    gone: Tensor
    missing: Tensor
    censored: Tensor
    reason: Tensor

    @staticmethod
    def everything(course: Course) -> "Seen":
        absent = torch.zeros(course.outcomes.shape[:2], dtype=torch.bool)
        return Seen(
            ~absent,
            absent,
            torch.zeros_like(course.outcomes, dtype=torch.bool),
            torch.full_like(course.end, math.inf),
            torch.zeros_like(course.cause),
        )


# From the course so far, a visit and the treatments due, to those that an intervention sets.
Policy = Callable[[Course, int, list[int]], Treatments]


class Walker(Protocol):
    """One set of subjects on their way through a study. Each step is asked for once, in order."""

    def assign(self, visit: int, due: list[int], forced: Treatments) -> Treatments: ...

    def measure(self, visit: int) -> Tensor:
        """The covariates of this visit."""

    def respond(self, visit: int, means: Tensor | None) -> Tensor:
        """The outcomes. It writes their conditional means into `means`, if given."""

    def endure(self, period: int) -> tuple[Tensor, Tensor]:
        """The end and the cause, for those who would have an event in this period."""

    def propensities(self, visit: int) -> Tensor:
        """The probability of each arm of the one treatment, just before it is assigned."""


class Simulator(Protocol):
    """Calls that share a `noise` concern the same subjects, which ties the arms together."""

    @property
    def cost(self) -> int:
        """How many visits are simulated for each subject."""

    def draw_baseline(self, noise: Noise, at: Mapping[int, float]) -> Draw: ...

    def follow(
        self, subjects: Draw, noise: Noise, policy: Policy, extras: Collection[Extra] = ()
    ) -> Course: ...

    def observe(self, course: Course, noise: Noise) -> Seen: ...


def natural(course: Course, visit: int, due: list[int]) -> Treatments:
    """The policy that sets nothing."""
    return {}


def scripted(treatments: Tensor) -> Policy:
    """The policy that gives each row its own history [visits, rows, treatments]."""
    return lambda course, visit, due: {index: treatments[visit, :, index] for index in due}


def run(
    plan: Plan, walker: Walker, course: Course, policy: Policy, extras: Collection[Extra] = ()
) -> Course:
    """Fills in a blank course: early treatments, covariates, treatments, outcomes, then events."""
    propensities: list[Tensor] = []
    if "conditional_means" in extras:
        course.means = course.outcomes.clone()

    def treat(visit: int, early: bool) -> None:
        if due := plan.decided(visit, early=early):
            if "propensity" in extras:
                propensities.append(walker.propensities(visit))
            for index, values in walker.assign(visit, due, policy(course, visit, due)).items():
                until = visit + 1 if index in plan.repeated else plan.visits
                course.treatments[visit:until, :, index] = values

    for step in range(max(plan.visits, plan.periods)):
        if step < plan.visits:
            treat(step, early=True)
            course.covariates[step] = walker.measure(step)
            treat(step, early=False)
            means = None if course.means is None else course.means[step]
            course.outcomes[step] = walker.respond(step, means)
        if step < plan.periods:
            end, cause = walker.endure(step)
            course.cause = torch.where(end < course.end, cause, course.cause)
            course.end = course.end.minimum(end)
    if propensities:
        course.propensities = torch.stack(propensities).expand(plan.visits, -1, -1)
    return course
