"""Expressions over a subject's course, evaluated on the values that the user will see."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa
import torch
from torch import Tensor

from cohortsmith.frengression.simulation.course import Course
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import CohortLayout
from cohortsmith.tables.evaluation import TIME, Compiled, compile_expression, split_lag


@dataclass(frozen=True)
class Formula:
    """`fields` has the column that each name means."""

    layout: CohortLayout
    compiled: Compiled
    fields: Mapping[str, CohortField]

    @staticmethod
    def check(
        text: str,
        layout: CohortLayout,
        present: Mapping[str, CohortField],
        past: list[CohortField],
        what: str,
    ) -> "Formula":
        """It may name the `present` columns, lag those and the `past` ones, and use `time`."""
        present = {**present, **named(layout.with_role("visit"))}
        fields = named(past) | present
        operands, lagged = (
            {name: field.operand for name, field in each.items()} for each in (present, fields)
        )
        return Formula(layout, compile_expression(text, operands, what, lagged), fields)

    @property
    def reads_time(self) -> bool:
        return TIME in self.compiled.columns

    def evaluate(self, course: Course, visit: int, time: float | None = None) -> pl.Series:
        """`time` is the visit's unless it is given."""
        rows, columns = len(course.baseline), []
        for key in self.compiled.columns:
            if key == TIME:
                moment = self.layout.schedule[visit] if time is None else time
                columns.append(pl.Series(key, np.full(rows, moment)))
            else:
                name, lag = split_lag(key)
                columns.append(self._column(self.fields[name], course, visit - lag).alias(key))
        return self.compiled.evaluate(pl.DataFrame(columns), rows)

    def _column(self, field: CohortField, course: Course, visit: int) -> pl.Series:
        if field.role != "constant" and field.levels is None and field.type != "date":
            # A dose that was set, or a chosen margin, need not fit the column's own storage.
            field = field.model_copy(update={"dtype": "float64"})
        series = pl.Series(column_at(self.layout, field, course, max(visit, 0)))
        if visit >= 0:
            return series
        before = 0 if series.dtype.is_numeric() or series.dtype == pl.Boolean else None
        return pl.repeat(before, len(series), eager=True).cast(series.dtype)


def named(fields: list[CohortField]) -> dict[str, CohortField]:
    return {field.name: field for field in fields}


def column_at(layout: CohortLayout, field: CohortField, course: Course, visit: int) -> pa.Array:
    """The last value seen by this visit."""
    rows = len(course.baseline)
    if field.role == "constant":
        return field.constant(rows)
    if field.role == "visit":
        return field.decode(np.full(rows, layout.schedule[visit]))
    history = course_values(layout, field, course)
    values = torch.full((rows,), math.nan, dtype=torch.float64)
    for earlier in history[: visit + 1].flip(0):
        if not (values := torch.where(values.isnan(), earlier, values)).isnan().any():
            break
    return field.decode(values.numpy())


def course_values(layout: CohortLayout, field: CohortField, course: Course) -> Tensor:
    """[visits, rows] of a covariate, a treatment or an outcome."""
    if field.name in layout.covariates:
        return course.baseline[:, layout.covariates.index(field.name)].expand(
            len(layout.schedule), -1
        )
    names, values = {
        "covariate": (layout.visit_covariates, course.covariates),
        "treatment": (layout.treatments, course.treatments),
        "outcome": (layout.outcomes, course.outcomes),
    }[field.role]
    return values[..., names.index(field.name)]
