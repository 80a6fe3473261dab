"""One block of a cohort: which rows it has, and the columns of those rows."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from cohortsmith.frengression.past.chain import Draw
from cohortsmith.frengression.simulation.course import Course, Extra, Recorded
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.fitted import Population
from cohortsmith.model.formulas import course_values
from cohortsmith.model.layout import CohortField
from cohortsmith.model.sampling.regime import Regime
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
        self._positions = torch.arange(len(self._schedule))[:, None]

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
        return (self._schedule < end) | (self._positions == 0)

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
                self._schedule <= until if event.seen_at_censoring else self._schedule < until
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
        layout, (visits, subjects) = self._layout, self.rows
        if field.role == "entry":
            return field.decode(np.zeros(len(subjects)))
        if field.role in ("subject", "cluster"):
            return field.fresh_ids(self._first + 1 + subjects.numpy())
        if field.role == "constant":
            return field.constant(len(subjects))
        if field.role == "visit":
            return field.decode(self._schedule[visits, 0].numpy())
        if field.name in layout.covariates:
            column = self._subjects.values[:, layout.covariates.index(field.name)]
            return field.decode(self._pick(column.expand(len(self._schedule), -1)))
        if field.role in ("status", "time"):
            return self.potential(field, None)
        values = course_values(layout, field, self.course(None))
        if field.role == "treatment":
            field = self._regimes[None].output_field(field)
            values = self._where_given(values, layout.treatments.index(field.name))
        if field.role == "outcome":
            values = values.masked_fill(
                self._recorded.missing[..., layout.outcomes.index(field.name)], math.nan
            )
        by_visit = layout.visit and (field.role == "outcome" or field.name in layout.repeated)
        return field.decode(self._pick(values, self._present if by_visit else None))

    def potential(self, field: CohortField, arm: Arm) -> pa.Array:
        """An outcome, or the event's status or time. Only the cohort's own are censored."""
        course, event = self.course(arm), self._layout.event
        if field.role == "outcome" or event is None:
            return field.decode(
                self._pick(course_values(self._layout, field, course), self._at_risk(arm))
            )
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

    def _ending(self, field: CohortField, values: Tensor, shown: Tensor | None) -> pa.Array:
        event = self._layout.event
        if event and event.blank and field.role == "status":
            values = values.masked_fill(values >= event.causes, math.nan)
        return field.decode(self._pick(values, shown))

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
