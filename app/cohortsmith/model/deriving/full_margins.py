"""Margins that are given in full, as a family whose parameters are expressions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.errors import Faults, InvalidError, RefusalError
from cohortsmith.frengression.calibration.fitted_margin import FittedMargins, HeldTreatment
from cohortsmith.frengression.outcome.distributions import Distribution
from cohortsmith.frengression.simulation.course import Course
from cohortsmith.frengression.simulation.walk import by_rows
from cohortsmith.frengression.survival.hazards import UNSCALED, CumulativeHazard, Events
from cohortsmith.model.deriving.families import distribution, range_of
from cohortsmith.model.field import CohortField
from cohortsmith.model.formulas import Formula, column_at, named
from cohortsmith.model.layout import CohortLayout
from cohortsmith.spec.derive import Family, FullMargin
from cohortsmith.tables.evaluation import TIME, split_lag

_GAUSS_NODES = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))


def full_margin(
    margin: FullMargin,
    field: CohortField,
    layout: CohortLayout,
    events: Events | None,
    faults: Faults,
) -> "_Full":
    if (margin.family == "hazard") != (field.role == "status"):
        raise RefusalError(
            f"{field.name!r} is an event, so its family is `hazard`."
            if field.role == "status"
            else f"The family `hazard` is for an event, which {field.name!r} is not."
        )
    known = named(layout.with_role("treatment")) | layout.modifiers
    parameters = dict[str, Formula]()
    for key, value in margin.parameters.items():
        with faults.at("body", "margin", field.name, key):
            text = value if isinstance(value, str) else repr(value)
            parameters[key] = Formula.check(text, layout, known, [], "a treatment or a modifier")
            if parameters[key].compiled.sort not in ("number", "truth"):
                raise RefusalError(
                    f"`{key}` must give a number. Compare text, as in 2 * (arm == 'B')."
                )
    return _Full(field.name, margin.family, parameters, events)


@dataclass(frozen=True)
class _Full:
    name: str
    family: Family
    parameters: dict[str, Formula]
    events: Events | None
    held_treatments: tuple[HeldTreatment, ...] = ()

    def law(
        self, course: Course, fitted_margins: FittedMargins, visit: int, index: int
    ) -> Distribution:
        return distribution(
            self.family, {key: self._value(key, course, visit) for key in self.parameters}
        )

    def hazard(
        self, course: Course, fitted_margins: FittedMargins, period: int, cause: int
    ) -> CumulativeHazard:
        assert self.events is not None
        knots, visit = self.events.knots(period), min(period, len(course.treatments) - 1)
        if self.events.grid is None:
            return CumulativeHazard(
                knots, knots - knots[0], self._value("rate", course, visit).clamp(max=50)
            )
        times = self.events.time_of(knots)
        if not self.parameters["rate"].reads_time:
            return CumulativeHazard(knots, times - times[0], self._value("rate", course, visit))
        rises = [torch.zeros_like(by_rows(course.end))]
        for start, width in zip(times.tolist(), times.diff().tolist(), strict=False):
            rates = [
                self._value("rate", course, visit, start + node * width) for node in _GAUSS_NODES
            ]
            rises.append((rates[0] + rates[1]) * width / 2)
        return CumulativeHazard(knots, torch.cat(rises, 1).cumsum(1).mT.contiguous(), UNSCALED)

    def _value(self, key: str, course: Course, visit: int, time: float | None = None) -> Tensor:
        formula, allowed = self.parameters[key], range_of(self.family, key)
        values = torch.tensor(formula.evaluate(course, visit, time).cast(float).to_numpy())
        if (wrong := ~allowed.allows(values)).any():
            row = int(wrong.nonzero()[0])
            value = "undefined" if values[row].isnan() else f"{float(values[row]):.4g}"
            message = (
                f"`{key}` for {self.name!r} must be {allowed.words}, but is {value}"
                f"{_where(formula, course.take(torch.tensor([row])), visit, time)}. Change it, "
                "bound it with min and max, or compare a column that may be missing."
            )
            raise InvalidError.at("impossible_margin", ["body", "margin", self.name, key], message)
        return by_rows(values)


def _where(formula: Formula, subject: Course, visit: int, time: float | None) -> str:
    layout, parts = formula.layout, []
    for key in formula.compiled.columns:
        if key == TIME:
            parts.append(f"time is {layout.schedule[visit] if time is None else time:.4g}")
            continue
        name, lag = split_lag(key)
        field = formula.fields[name]
        field = (
            field
            if field.levels or field.type == "date"
            else field.model_copy(update={"dtype": "float64"})
        )
        value = column_at(layout, field, subject, visit - lag)[0].as_py() if lag <= visit else 0
        parts.append(
            f"{f'lag({name}, {lag})' if lag else name} is "
            f"{'missing' if value is None else repr(value)}"
        )
    return f" where {' and '.join(parts)}" if parts else ""
