"""What a scenario defines, and how that becomes a source of cohorts."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from cohortsmith.frengression.data.plan import VisitPlan
from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.course import (
    Course,
    Extra,
    Policy,
    Recorded,
    Treatments,
    run,
)
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.block_plan import FIRST_PLAN, BlockPlan
from cohortsmith.model.field import CohortField, Role
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.sampling.tables import TableSource
from cohortsmith.model.study.tensors import plan_of
from cohortsmith.spec.base import Level, Request
from cohortsmith.spec.results import Effect
from cohortsmith.spec.study import Event, Study

_DECIMALS = 6


@dataclass(frozen=True)
class Moment:
    """Subjects at one visit. Anything from before the first visit is 0."""

    course: Course
    noise: Noise
    visit: int

    @property
    def baseline(self) -> Tensor:
        """[columns, rows]."""
        return self.course.baseline.T

    def _at(self, values: Tensor, lag: int, index: int) -> Tensor:
        return (
            values[self.visit - lag, :, index]
            if lag <= self.visit
            else torch.zeros_like(self.course.end)
        )

    def z(self, lag: int = 0, index: int = 0) -> Tensor:
        return self._at(self.course.covariates, lag, index)

    def x(self, lag: int = 0, index: int = 0) -> Tensor:
        return self._at(self.course.treatments, lag, index)

    def uniform(self, name: str) -> Tensor:
        return self.noise.uniform(f"{name} {self.visit}", 1)[0].double()

    def normal(self, name: str, lag: int = 0) -> Tensor:
        """The same whenever it is asked for."""
        return self.noise.normal(f"{name} {self.visit - lag}", 1)[0].double()


class Scenario(Request):
    """A subclass's fields are its parameters, and its docstring its description."""

    name: ClassVar[str]

    @abstractmethod
    def layout(self) -> CohortLayout: ...

    @abstractmethod
    def truth(self) -> list[Effect]: ...

    @abstractmethod
    def baseline(self, noise: Noise) -> Tensor:
        """[columns, rows]. Only a first column that no other depends on may be a modifier."""

    def covariates_at(self, now: Moment) -> Sequence[Tensor]:
        return ()

    def chance(self, now: Moment, index: int) -> Tensor:
        """That a binary treatment is 1."""
        raise NotImplementedError("a dose has no propensity")

    def treatment_at(self, now: Moment, index: int) -> Tensor:
        return (now.uniform(f"x{index}") < self.chance(now, index)).double()

    def outcome_at(self, now: Moment) -> tuple[Tensor, Tensor] | None:
        """The outcome, and its mean given the past."""
        return None

    def end_in(self, now: Moment) -> Tensor:
        """The event's time in this visit's period, or infinity."""
        raise NotImplementedError("this scenario has no event")

    def observe(self, course: Course, noise: Noise) -> Recorded:
        return Recorded.everything(course)

    def tables(self) -> TableSource | None:
        """For a scenario whose samples are several tables, drawn around its cohort."""
        return None

    def study(self) -> Study:
        layout = self.layout()
        event, status = layout.event, layout.with_role("status")
        assigned_once = not set(layout.treatments) & set(layout.repeated)
        return Study(
            treatments=layout.treatments,
            outcomes=layout.outcomes,
            covariates=[*layout.covariates, *layout.visit_covariates],
            modifiers=[field.name for field in layout.with_role("modifier")],
            early_treatments=layout.early,
            baseline=layout.baseline if layout.early else None,
            subject=next((field.name for field in layout.with_role("subject")), None),
            visit=layout.visit,
            # Its truth has an arm acting from the first visit, which a fit must not assume away.
            treatment_starts=layout.time_label(0) if assigned_once else None,
            event=event and Event(status=event.status, value=status[0].label(0.0), time=event.time),
        )


def number(name: str, role: Role, dtype: str = "float64") -> CohortField:
    return CohortField(
        name=name, role=role, type="integer" if "int" in dtype else "continuous", dtype=dtype
    )


def binary(name: str, role: Role, levels: Sequence[Level] = (0, 1)) -> CohortField:
    dtype = "string" if isinstance(levels[0], str) else "int64"
    return CohortField(
        name=name, role=role, type="binary", dtype=dtype, levels=list(levels), codes=[0, 1]
    )


def subject_id() -> CohortField:
    return CohortField(name="id", role="subject", type="identifier", dtype="int64")


@dataclass(frozen=True)
class ScenarioPopulation:
    """A scenario behind the same steps as a fitted model, so that one sampler serves both."""

    scenario: Scenario
    block_plan: BlockPlan = FIRST_PLAN

    @property
    def simulator(self) -> "ScenarioPopulation":
        return self

    @cached_property
    def layout(self) -> CohortLayout:
        return self.scenario.layout()

    @cached_property
    def _plan(self) -> VisitPlan:
        event, schedule = self.layout.event, self.layout.schedule
        periods = sum(not event.time or start < event.horizon for start in schedule) if event else 0
        return plan_of(self.layout, periods)

    @property
    def cost(self) -> int:
        return self._plan.visits

    def draw_baseline(self, noise: Noise, at: Mapping[int, float]) -> Draw:
        values = self.scenario.baseline(noise).round(decimals=_DECIMALS)
        for index, value in at.items():
            values[index] = value
        return Draw(values.T, torch.empty(noise.rows, 0))

    def follow(
        self, subjects: Draw, noise: Noise, policy: Policy, extras: Collection[Extra] = ()
    ) -> Course:
        course = Course.blank(self._plan, subjects.values)
        return run(
            self._plan, _Walk(self.scenario, Moment(course, noise, 0)), course, policy, extras
        )

    def observe(self, course: Course, noise: Noise) -> Recorded:
        return self.scenario.observe(course, noise)


@dataclass(frozen=True)
class _Walk:
    scenario: Scenario
    start: Moment

    def _now(self, visit: int) -> Moment:
        return replace(self.start, visit=visit)

    def _columns(self, columns: Sequence[Tensor]) -> Tensor:
        none = self.start.baseline[:0]
        return torch.cat([none, *(column[None] for column in columns)]).round(decimals=_DECIMALS).T

    def draw_treatments(self, visit: int, due: list[int], forced: Treatments) -> Treatments:
        free = [index for index in due if index not in forced]
        drawn = self._columns(
            [self.scenario.treatment_at(self._now(visit), index) for index in free]
        )
        return {**forced, **dict(zip(free, drawn.T, strict=True))}

    def draw_covariates(self, visit: int) -> Tensor:
        return self._columns(self.scenario.covariates_at(self._now(visit)))

    def draw_outcomes(self, visit: int, means: Tensor | None) -> Tensor:
        if (outcome := self.scenario.outcome_at(self._now(visit))) is None:
            return self._columns(())
        if means is not None:
            means[:, 0] = outcome[1]
        return self._columns(outcome[:1])

    def draw_events(self, period: int) -> tuple[Tensor, Tensor]:
        return self.scenario.end_in(self._now(period)), torch.zeros_like(self.start.course.cause)

    def propensities(self, visit: int) -> Tensor:
        treated = self.scenario.chance(self._now(visit), 0)
        return torch.stack([1 - treated, treated], 1)
