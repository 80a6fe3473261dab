"""Settles when treatment starts: as a study states it, or as its visits suggest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cohortsmith.errors import Faults, Notice, RefusalError, listing
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.study.balance import differing_columns
from cohortsmith.model.study.panel import Panel
from cohortsmith.model.study.pre_treatment import FEWEST_AT_A_VISIT, with_pre_treatment
from cohortsmith.model.study.schedule import is_before_treatment
from cohortsmith.spec.base import Level, level_text
from cohortsmith.spec.study import Study


def with_treatment_start(
    study: Study,
    layout: CohortLayout,
    panel: Panel,
    stored: CohortLayout | None,
    faults: Faults,
    warnings: list[Notice],
) -> CohortLayout:
    """As it was `stored`, or as the study says, or else as its visits suggest."""
    start, visits = _Start(study, layout, panel), 0
    with faults.at("body", "study", "treatment_starts"):
        if stored is not None:
            visits = min(stored.pre_treatment.visits, len(layout.schedule) - 1)
        elif study.treatment_starts is not None:
            visits = start.stated(study.treatment_starts)
        else:
            visits = start.assumed(warnings)
    faults.raise_any()
    for key, message in start.conflicts(visits):
        faults.add(["body", "study", key], message)
    faults.raise_any()
    return with_pre_treatment(layout, panel, visits, study.modifiers, faults) if visits else layout


def resolved_start(study: Study, layout: CohortLayout) -> Level | None:
    visits = layout.pre_treatment.visits
    if layout.visit is None or (study.treatment_starts is None and not visits):
        return None
    return _label(layout.by_name[layout.visit], layout.schedule[visits])


@dataclass(frozen=True)
class _Start:
    """`visits` is always a count of those that come before treatment."""

    study: Study
    layout: CohortLayout
    panel: Panel

    def stated(self, value: Level) -> int:
        visits = position_of(value, self._visit, self.panel.schedule)
        if obstacle := self._obstacle(visits):
            raise RefusalError(obstacle)
        return visits

    def assumed(self, warnings: list[Notice]) -> int:
        layout, count = self.layout, len(self.layout.schedule)
        blank = min(map(self._first_given, range(len(layout.treatments))))
        visits, cause = blank, "Nobody has a treatment until then."
        early = _leading([is_before_treatment(self._visit.label(t)) for t in layout.schedule])
        is_arm = not set(layout.treatments) & set(layout.repeated)
        if is_arm and blank > max(1, early):
            return 0  # the arm may only have been written down late
        matters = layout.outcomes or layout.repeated or layout.first_period
        if is_arm and blank < early < count and matters and not self._obstacle(early):
            if differing := differing_columns(layout, self.panel, range(blank, early)):
                detail = (
                    f"{self._named(range(early))} may come before treatment, but the arms differ "
                    f"there in {listing(differing)} far beyond chance, so nothing was assumed. If "
                    f"treatment came later, set `treatment_starts` to {self._label(early)!r}; if "
                    f"it acted already, to {self._label(blank)!r}."
                )
                warnings.append(Notice(code="treatment_start_unclear", detail=detail))
            else:
                visits, cause = early, "The arm is assigned once, and that looks like a baseline."
        if not visits or self._obstacle(visits):
            return 0
        detail = (
            f"`treatment_starts` was taken to be {self._label(visits)!r}, so measurements at "
            f"{self._named(range(visits))} are adjusted for and have no effect. {cause} If "
            f"treatment could affect them, set `treatment_starts` to {self._label(0)!r}."
        )
        warnings.append(Notice(code="treatment_start_assumed", detail=detail))
        return visits

    def conflicts(self, visits: int) -> Iterator[tuple[str, str]]:
        """What the study asks for that needs more of them, and the field at fault."""
        layout, panel = self.layout, self.panel
        for name in sorted({*self.study.modifiers} & {*layout.repeated, *layout.outcomes}):
            # A few changes in a fixed column are slips, unless the study says otherwise.
            slips = len(set(panel.keys[panel.changes(name)])) < FEWEST_AT_A_VISIT
            if not visits or (slips and self.study.treatment_starts is None):
                message = (
                    f"{name!r} is in `modifiers`, but varies within a subject: "
                    f"{panel.rows_named(panel.changes(name))}. Mend those, or take it out of "
                    "`modifiers`. To mean its value before treatment, set `treatment_starts`."
                )
                yield "modifiers", message
        for index, name in enumerate(layout.treatments):
            if name not in layout.repeated and visits < (first := self._first_given(index)):
                message = (
                    f"The treatment {name!r} is blank at most subjects' first visit, and given "
                    f"later. Set `treatment_starts` to {self._label(first)!r}, or fill in what "
                    "they had until then, such as 0 or 'none'."
                )
                yield "treatments", message
        if layout.first_period and visits <= layout.first_period:
            message = (
                "Two visits come before follow-up starts, at time 0 or less. Set "
                "`treatment_starts` to a visit after them, or leave one out with `where`."
            )
            yield "visit", message

    @property
    def _visit(self) -> CohortField:
        return self.layout.by_name[str(self.layout.visit)]

    def _first_given(self, treatment: int) -> int:
        visits = range(len(self.layout.schedule) - 1)
        return _leading([(visit, treatment) in self.layout.untreated for visit in visits])

    def _label(self, visit: int) -> Level:
        return _label(self._visit, float(self.panel.schedule[visit]))

    def _named(self, visits: range) -> str:
        return f"{self._visit.name!r} {listing([self._label(visit) for visit in visits])}"

    def _obstacle(self, visits: int) -> str | None:
        panel, event = self.panel, self.layout.event
        for name in self.study.outcomes if visits else ():
            later = panel.visits[panel.frame[name].is_not_null().to_numpy()]
            if np.bincount(later[later >= visits], minlength=1).max() < FEWEST_AT_A_VISIT:
                return (
                    f"The outcome {name!r} is not measured from {self._label(visits)!r} on, so "
                    "treatment could have no effect on it. Give an earlier visit, or name it in "
                    "`covariates`."
                )
        if event is None or visits < 2:
            return None
        had_event = (
            self.layout.by_name[event.status].encode(panel.frame[event.status]) < event.causes
        )
        if (
            panel.schedule[visits - 1] > 0
            if event.time
            else (panel.final_visits[had_event] < visits - 1).any()
        ):
            return (
                f"Follow-up for {event.status!r} begins before {self._named(range(visits)[-1:])}, "
                "the last visit before treatment, so treatment would seem to cause earlier events. "
                "Start follow-up there, and leave out the subjects whose event came before it."
            )
        return None


def position_of(value: Level, visit: CohortField, schedule: Numbers) -> int:
    """Of the first visit that is not before `value`."""
    labels = [_label(visit, float(time)) for time in schedule]
    try:
        if isinstance(value, bool):
            raise RefusalError("")
        time = visit.encode_value(value) if visit.levels else float(value)
    except (RefusalError, ValueError):
        time = np.nan
    if np.isnan(time):
        what = f"one of the labels of {visit.name!r}" if visit.levels else "a number"
        raise RefusalError(
            f"`treatment_starts` must be {what}, not {value!r}. The visits are {listing(labels)}."
        )
    if time > schedule[-1]:
        raise RefusalError(
            f"`treatment_starts` is {value!r}, after the last visit, so treatment could affect "
            f"nothing. The visits are {listing(labels)}."
        )
    return int(np.searchsorted(schedule, time))


def _label(visit: CohortField, time: float) -> Level:
    """As a user would write it."""
    if visit.levels:
        return visit.label(time)
    return int(level_text(time)) if time.is_integer() else time


def _leading(flags: list[bool]) -> int:
    return [*flags, False].index(False)
