"""One block of a cohort: which rows it has, and the columns of those rows."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.course import Course, Extra, Recorded
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.fitted import FittedModel, Population
from cohortsmith.model.formulas import course_values
from cohortsmith.model.others.chains import Courses
from cohortsmith.model.others.drawing import draw_others
from cohortsmith.model.rules.recording import recorded_outcomes
from cohortsmith.model.sampling.regime import Regime
from cohortsmith.rules.keeping import Values
from cohortsmith.rules.rows import Rows
from cohortsmith.spec.queries import SampleRequest

# The name of a potential outcome's intervention. None is the one that the rows are under.
Arm = str | None


class Block:
    """Each arm is simulated at most once, and only if something asks for it."""

    def __init__(
        self,
        population: Population,
        request: SampleRequest,
        regimes: Mapping[Arm, Regime],
        subjects: Draw,
        noise: Noise,
        first: int,
    ) -> None:
        self._first = first
        self._population, self._layout, self._regimes = population, population.layout, regimes
        self._request, self._subjects, self._noise = request, subjects, noise
        self._courses: dict[Arm, Course] = {}
        self._schedule = torch.tensor(self._layout.schedule, dtype=torch.float64)[:, None]
        self._starts = torch.tensor(self._layout.period_starts, dtype=torch.float64)[:, None]
        self._positions = torch.arange(len(self._schedule))[:, None]

    def close(self) -> None:
        """Its caches refer back to it, so they would otherwise wait for the garbage collector."""
        vars(self).clear()

    def course(self, arm: Arm) -> Course:
        if arm not in self._courses:
            wanted: Extra = "propensity" if arm is None else "conditional_means"
            extras = [wanted] if wanted in self._request.extras else []
            self._courses[arm] = self._population.simulator.follow(
                self._subjects, self._noise, self._regimes[arm].policy, extras
            )
        return self._courses[arm]

    @cached_property
    def _recorded(self) -> Recorded:
        if not self._request.censoring:
            return Recorded.everything(self.course(None))
        recorded = self._population.simulator.observe(self.course(None), self._noise)
        if visits := self._layout.pre_treatment.visits:
            recorded.attended[:visits], recorded.missing[:visits] = self._seen_before(), False
        return recorded

    def _seen_before(self) -> Tensor:
        """[visits, subjects]: who has a row before treatment. No intervention changes that."""
        before, names = self._layout.pre_treatment, self._layout.covariates
        shares = torch.tensor(before.blank_rows)[:, None]
        seen = self._noise.uniform("blank rows", before.visits) < shares
        for each in before.measurements:
            seen[each.visit] |= ~self._subjects.values[:, names.index(each.field.name)].isnan()
        return seen

    def _where_given(self, values: Tensor, treatment: int) -> Tensor:
        """[visits, subjects], blank at the visits at which nobody is given this treatment."""
        visits = [visit for visit, k in self._layout.untreated if k == treatment]
        return values.index_fill(0, torch.tensor(visits), math.nan) if visits else values

    def _at_risk(self, arm: Arm) -> Tensor:
        """[visits, subjects]: the visits that come before any event."""
        event, end = self._layout.event, self.course(arm).end
        if event is None or event.time is None:
            return self._positions <= end
        return (self._starts < end) | (self._positions == 0)

    @cached_property
    def _present(self) -> Tensor:
        """[visits, subjects]: the rows of the arm that the cohort is under."""
        event, seen, end = self._layout.event, self._recorded, self.course(None).end
        present = seen.attended
        if event and event.time is None:
            present = present | ((self._positions == end) & ~seen.gone)
        elif event:
            until = seen.censored.clamp(max=event.horizon)
            present = present & (
                self._starts <= until if event.seen_at_censoring else self._starts < until
            )
        present = present & self._at_risk(None)
        present[0] |= ~present.any(0)
        return present

    @cached_property
    def rows(self) -> tuple[Tensor, Tensor]:
        """Each row's visit and subject."""
        if self._layout.visit is None:
            return torch.zeros(self._noise.rows, dtype=torch.long), torch.arange(self._noise.rows)
        present, event = self._present, self._layout.event
        if event and not self._request.censoring and (event.time is None or self._layout.outcomes):
            # A potential outcome cut short by the factual event would be selected by it.
            for arm in self._request.potential_outcomes:
                present = present | self._at_risk(arm)
        subjects, visits = present.T.nonzero().T
        return visits, subjects

    def _pick(self, values: Tensor, shown: Tensor | None = None) -> np.ndarray:
        """From [visits, subjects] to rows, with NaN where they are not `shown`."""
        if self._layout.visit is None:
            return values[0].numpy()
        values = values if shown is None else values.masked_fill(~shown, math.nan)
        return values[self.rows].numpy()

    def own(self, field: CohortField) -> pa.Array:
        visits, subjects = self.rows
        if field.role in ("subject", "cluster", "identifier"):
            numbers = self._first + subjects
            if field.varies:
                numbers = numbers * len(self._schedule) + visits
            return field.fresh_ids(numbers.numpy() + 1)
        if field.role == "constant":
            return field.constant(len(subjects))
        if field.role == "other":
            return field.decode(self._courses_with_others.rows(field.name))
        if field.role == "treatment":
            field = self._regimes[None].output_field(field)
        return field.decode(self._codes[field.name])

    @cached_property
    def _codes(self) -> Values:
        """Of each row, by column, for all that the method makes."""
        outcomes = self._layout.outcomes
        return Values(lambda name: self._outcomes[name] if name in outcomes else self._made(name))

    def _made(self, name: str) -> Numbers:
        """An outcome is as if none were missing."""
        layout, field, visits = self._layout, self._layout.by_name[name], self.rows[0]
        if field.role in ("entry", "constant"):
            return np.zeros(len(visits))
        if field.role == "visit":
            return self._schedule[visits, 0].numpy()
        if name in layout.covariates:
            column = self._subjects.values[:, layout.covariates.index(name)]
            return self._pick(column.expand(len(self._schedule), -1))
        if field.role in ("status", "time"):
            return self._potential(field, None)
        values = course_values(layout, field, self.course(None))
        if field.role == "treatment":
            values = self._where_given(values, layout.treatments.index(name))
        return self._pick(values, self._present if layout.varies(name) else None)

    @cached_property
    def _outcomes(self) -> dict[str, Numbers]:
        layout, population, missing = self._layout, self._population, self._recorded.missing
        whole = {name: self._made(name) for name in layout.outcomes}
        shown = {
            name: np.where(self._pick(missing[..., k]), np.nan, values)
            for k, (name, values) in enumerate(whole.items())
        }
        if not (isinstance(population, FittedModel) and layout.rules.enforced and missing.any()):
            return shown
        codings, (visits, subjects) = population.rules.codings, self.rows
        numbers = Values(lambda n: codings[n].numbers(shown[n] if n in shown else self._codes[n]))
        rows = Rows(numbers, subjects.numpy(), visits.numpy())
        return recorded_outcomes(population.rules, shown, whole, rows.__getitem__)

    @cached_property
    def _courses_with_others(self) -> Courses:
        model = self._population
        assert isinstance(model, FittedModel)
        courses = Courses(self._layout, self._codes, self.rows[1].numpy(), self.rows[0].numpy())
        draw_others(model.others, model.rules, courses, self._noise)
        return courses

    def potential(self, field: CohortField, arm: Arm) -> pa.Array:
        return field.decode(self._potential(field, arm))

    def _potential(self, field: CohortField, arm: Arm) -> Numbers:
        """An outcome, or the event's status or time. Only the cohort's own are censored."""
        course, event = self.course(arm), self._layout.event
        if field.role == "outcome" or event is None:
            return self._pick(course_values(self._layout, field, course), self._at_risk(arm))
        seen = self._recorded if arm is None else Recorded.everything(course)
        censoring = (event.causes + seen.reason).double()
        if event.time is None:
            if arm is None:
                censoring = torch.where(self._next_visit.isinf(), censoring, event.causes)
            status = torch.where(self._positions == course.end, course.cause.double(), censoring)
            return self._ending(field, status, self._at_risk(arm))
        until = seen.censored.clamp(max=event.horizon)
        final = course.end.minimum(until)
        if field.role == "status":
            final = torch.where(course.end <= until, course.cause.double(), censoring)
        values = final.expand(len(self._schedule), -1)
        if arm is None and field.name in event.running:
            ongoing = self._next_visit if field.role == "time" else event.causes
            values = torch.where(self._next_visit.isinf(), values, ongoing)
            return self._ending(field, values, self._present)
        return self._ending(field, values, None)

    def _ending(self, field: CohortField, values: Tensor, shown: Tensor | None) -> Numbers:
        event = self._layout.event
        if event and event.blank and field.role == "status":
            values = values.masked_fill(values >= event.causes, math.nan)
        return self._pick(values, shown)

    @cached_property
    def _next_visit(self) -> Tensor:
        """[visits, subjects]: the time of the subject's next row, or infinity."""
        times = self._schedule.masked_fill(~self._present, math.inf)
        later = torch.cat([times[1:], torch.full_like(times[:1], math.inf)])
        return later.flip(0).cummin(0).values.flip(0)

    def conditional_mean(self, index: int, arm: str) -> pa.Array:
        means = self.course(arm).means
        assert means is not None
        return pa.array(self._pick(means[..., index], self._at_risk(arm)), from_pandas=True)

    def propensity(self, index: int) -> pa.Array:
        shares = self.course(None).propensities
        assert shares is not None
        shown = self._at_risk(None) if self._layout.treatments[0] in self._layout.repeated else None
        values = self._where_given(shares[..., index], 0)
        return pa.array(self._pick(values, shown), from_pandas=True)
