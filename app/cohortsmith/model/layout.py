"""The columns of a cohort, their roles, and its visits."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import BaseModel

from cohortsmith.model.field import CohortField, Numbers, Role
from cohortsmith.model.rules.stored import RuleSet


class EventLayout(BaseModel):
    """The status's levels are the `causes`, the event first, and then those of censoring,
    of which the first is that of a subject who is still followed.

    Columns in `running` describe each row's period; the others repeat the subject's final value.
    `seen_at_censoring` says whether a subject censored at a visit's very time has that visit.
    If `blank`, censoring is written as a missing status.
    Follow-up ends at `horizon`, and few are left in it after `thin_after`. With late entry, few
    were at risk at some time up to `thin_before`.

    An event that was recorded apart from the visits has a scale of its own, on which each visit's
    period `starts`. Unless it `ends_visits`, all start at 0.
    """

    status: str
    time: str | None
    causes: int
    running: list[str] = []
    blank: bool = False
    seen_at_censoring: bool = False
    horizon: float = 0.0
    thin_after: float = 0.0
    thin_before: float | None = None
    starts: list[float] | None = None
    ends_visits: bool = True


class Crossover(BaseModel):
    """The `sequences` of one treatment's codes that were followed. They differ at `visits`."""

    treatment: int
    visits: list[int]
    sequences: list[list[float]]

    def covers(self, treatments: Numbers) -> bool:
        """Whether every subject of [visits, subjects, treatments] follows one of them."""
        given = treatments[self.visits, :, self.treatment].T
        followed = np.array(self.sequences)[:, self.visits]
        return bool((given[:, None] == followed).all(2).any(1).all())


class Measurement(BaseModel):
    """A repeated `column` at a visit before treatment, which the method has as a `field`."""

    column: str
    visit: int
    field: CohortField


class PreTreatment(BaseModel):
    """The first so many `visits`, and their `measurements`, the latest first.

    `blank_rows` is for each visit the share who have a row, of those with no measurement there.
    """

    visits: int = 0
    measurements: list[Measurement] = []
    blank_rows: list[float] = []

    @property
    def latest(self) -> dict[str, Measurement]:
        """By column, the last measurement, where that differs between subjects."""
        last = {each.column: each for each in reversed(self.measurements)}
        return {name: each for name, each in last.items() if each.field.type != "constant"}


class CohortLayout(BaseModel):
    """`fields` are in the upload's order. The name lists are in the method's order.

    `covariates` are drawn before anything else, and `visit_covariates` at the first visit or, if
    `repeated`, at each. `measured` says for each outcome which visits record it. `arms` lists the
    combinations of discrete treatments' codes that occur in the data, and `never_given` each
    (visit, treatment, code) that does not. `untreated` lists each (visit, treatment) that is blank
    for everyone. `subject_outcomes` have one value for a subject: they are drawn at one visit, and
    reported at the last.

    The fields of `pre_treatment` are among the `covariates`, but are no columns of a sample.
    """

    fields: list[CohortField]
    covariates: list[str]
    treatments: list[str]
    outcomes: list[str]
    baseline: list[str]
    visit_covariates: list[str] = []
    early: list[str] = []
    repeated: list[str] = []
    arms: list[list[float]] | None = None
    never_given: list[tuple[int, int, float]] = []
    visit: str | None = None
    schedule: list[float] = [0.0]
    measured: list[list[bool]]
    event: EventLayout | None = None
    pre_treatment: PreTreatment = PreTreatment()
    untreated: list[tuple[int, int]] = []
    crossovers: list[Crossover] = []
    rules: RuleSet = RuleSet()
    subject_outcomes: list[str] = []

    def changed(self, **parts: Any) -> "CohortLayout":
        """A new one, since a copy would keep what this one has cached."""
        return CohortLayout(**(dict(self) | parts))

    @cached_property
    def by_name(self) -> dict[str, CohortField]:
        measurements = (each.field for each in self.pre_treatment.measurements)
        return {field.name: field for field in (*self.fields, *measurements)}

    @property
    def at_baseline(self) -> dict[str, CohortField]:
        """By the user's names. A repeated column stands for its last pre-treatment value."""
        latest = {name: each.field for name, each in self.pre_treatment.latest.items()}
        return {name: self.by_name[name] for name in self.baseline} | latest

    @property
    def modifiers(self) -> dict[str, CohortField]:
        """By the user's names."""
        known = {field.name: field for field in self.fields} | self.at_baseline
        return {name: field for name, field in known.items() if field.role == "modifier"}

    @property
    def period_starts(self) -> list[float]:
        """Each visit's time on the event's scale."""
        return (self.event and self.event.starts) or self.schedule

    @property
    def first_period(self) -> int:
        """The visit with which follow-up for an event's time starts."""
        timed = self.event and self.event.time
        return sum(time <= 0 for time in self.period_starts[1:]) if timed else 0

    def of(self, names: Sequence[str]) -> list[CohortField]:
        return [self.by_name[name] for name in names]

    def others(self, *, by_visit: bool) -> list[str]:
        return [field.name for field in self.with_role("other") if field.varies == by_visit]

    def varies(self, name: str) -> bool:
        """Whether a column has a value for each visit."""
        if self.visit is None:
            return False
        event, field = self.event, self.by_name[name]
        if event and field.role in ("status", "time"):
            return event.time is None or name in event.running
        return field.varies or field.role in ("visit", "outcome") or name in self.repeated

    def visits_of(self, times: pl.Series) -> NDArray[np.intp]:
        """The places in the schedule of a sample's visits."""
        times = (
            times.cast(pl.String) if isinstance(times.dtype, pl.Categorical | pl.Enum) else times
        )
        edges = np.add(self.schedule[1:], self.schedule[:-1]) / 2
        return np.searchsorted(edges, self.by_name[times.name].encode(times))

    @property
    def responses(self) -> list[str]:
        """The outcomes, then the event by the name of its status."""
        return [*self.outcomes, *([self.event.status] if self.event else [])]

    @property
    def cluster(self) -> str | None:
        return next((field.name for field in self.with_role("cluster")), None)

    def time_label(self, visit: int) -> float | str | None:
        if self.visit is None:
            return None
        label = self.by_name[self.visit].label(self.schedule[visit])
        return label if isinstance(label, str) else float(label)

    def with_role(self, *roles: Role) -> list[CohortField]:
        return [field for field in self.fields if field.role in roles]
