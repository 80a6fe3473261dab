"""The loop that simulates a study, and what it asks of a model or a scenario."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from typing import Literal, Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.data.plan import VisitPlan
from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.noise import Noise, take_rows

Extra = Literal["propensity", "conditional_means"]
Treatments = Mapping[int, Tensor]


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
    def blank(plan: VisitPlan, baseline: Tensor) -> "Course":
        rows = len(baseline)
        covariates, treatments, outcomes = (
            baseline.new_full((plan.visits, width, rows), math.nan).mT
            for width in (plan.covariates, plan.treatments, plan.outcomes)
        )
        never = baseline.new_full((rows,), math.inf)
        return Course(baseline, covariates, treatments, outcomes, never, torch.zeros(rows).long())

    @staticmethod
    def of_baseline(baseline: Tensor) -> "Course":
        return Course.blank(VisitPlan(1, 0, 0, 0, 0), baseline)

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
class Recorded:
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
    def everything(course: Course) -> "Recorded":
        absent = torch.zeros(course.outcomes.shape[:2], dtype=torch.bool)
        return Recorded(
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

    def draw_treatments(self, visit: int, due: list[int], forced: Treatments) -> Treatments: ...

    def draw_covariates(self, visit: int) -> Tensor: ...

    def draw_outcomes(self, visit: int, means: Tensor | None) -> Tensor:
        """The outcomes. It writes their conditional means into `means`, if given."""

    def draw_events(self, period: int) -> tuple[Tensor, Tensor]:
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

    def observe(self, course: Course, noise: Noise) -> Recorded: ...


def natural(course: Course, visit: int, due: list[int]) -> Treatments:
    """The policy that sets nothing."""
    return {}


def scripted(treatments: Tensor) -> Policy:
    """The policy that gives each row its own history [visits, rows, treatments]."""
    return lambda course, visit, due: {index: treatments[visit, :, index] for index in due}


def run(
    plan: VisitPlan, walker: Walker, course: Course, policy: Policy, extras: Collection[Extra] = ()
) -> Course:
    """Fills in a blank course."""
    propensities: list[Tensor] = []
    if "conditional_means" in extras:
        course.means = course.outcomes.clone()
    _copy_pre_treatment(plan, course)
    for visit, step in plan.steps():
        if due := plan.decided(visit, step):
            if "propensity" in extras:
                propensities.append(walker.propensities(visit))
            none = {
                k: torch.full_like(course.end, value)
                for v, k, value in plan.untreated
                if v == visit and k in due
            }
            forced = {**policy(course, visit, [k for k in due if k not in none]), **none}
            for k, values in walker.draw_treatments(visit, due, forced).items():
                until = visit + 1 if k in plan.repeated else plan.visits
                course.treatments[visit:until, :, k] = values
        elif step == "covariates":
            course.covariates[visit] = walker.draw_covariates(visit)
        elif step == "outcomes":
            means = None if course.means is None else course.means[visit]
            course.outcomes[visit] = walker.draw_outcomes(visit, means)
        elif step == "events":
            end, cause = walker.draw_events(visit)
            course.cause = torch.where(end < course.end, cause, course.cause)
            course.end = course.end.minimum(end)
        if plan.from_baseline(visit, step):
            _copy_pre_treatment(plan, course)
    if propensities:
        course.propensities = torch.stack(propensities).expand(plan.visits, -1, -1)
    return course


def _copy_pre_treatment(plan: VisitPlan, course: Course) -> None:
    """Walkers leave these blank. They are known from the start, so any rule may read them."""
    for visit, step, k, column in plan.pre_treatment:
        for table in (
            (course.outcomes, course.means) if step == "outcomes" else (course.covariates,)
        ):
            if table is not None:
                table[visit, :, k] = course.baseline[:, column]
