"""The real subjects of a private version, which need not fit its declared domain.

They are selected and placed at visits as the private fit does it. Their values are left as they
are, so that a domain that cuts off real values shows as a difference.
"""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from cohortsmith.analysis.report.schema import Score
from cohortsmith.analysis.report.subjects import Real, Subjects, modelled
from cohortsmith.frengression.data.plan import ATTENDED
from cohortsmith.frengression.data.training_data import TrainingData
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.private.cells import read_cells
from cohortsmith.model.private.declaration import Declaration
from cohortsmith.model.private.fields import Declared
from cohortsmith.model.private.rows import declared_data
from cohortsmith.model.study.selection import Loader
from cohortsmith.tables.written import Reading

_UNDECLARED = -1e101  # beyond any level's code
_FURTHEST = 1e100  # so that squares stay finite
_MATTERS = 0.05


def declared_rows(
    dataset: str, layout: CohortLayout, declaration: Declaration, load: Loader
) -> Real:
    """In the codes of `layout`, which are not the declared ones if g was joined to another fit."""
    domain, columns = declaration.privacy.domain, dict(declaration.columns)
    compared = [field for field in modelled(layout) if field.role not in ("status", "time")]
    for field in compared:
        own = columns[field.name].field if field.name in domain else field
        columns[field.name] = Declared(own, stand_in=_UNDECLARED, is_clamped=False)
    unclamped = replace(declaration, columns=columns, reads_outcomes=True)
    data = declared_data(unclamped, load(unclamped.columns_read))
    attended, tables = (data.attendance == ATTENDED).T.numpy(), _tables(declaration.layout, data)
    values, outside = {}, {}
    for field in compared:
        table = tables[field.name]
        if field.name in domain:
            held = table[attended] if table.shape == attended.shape else table
            outside[field.name] = _share_outside(held, declaration.columns[field.name])
        values[field.name] = _recoded(table, columns[field.name].field, field)
    ending, end = _endings(layout, data)
    subjects = Subjects(values | ending, end)
    return Real(dataset, subjects, {name: share for name, share in outside.items() if share})


def _tables(layout: CohortLayout, data: TrainingData) -> dict[str, Numbers]:
    """Each is [subjects, visits], or [subjects, 1] if it is recorded once."""
    tables = {}
    for names, values in (
        (layout.covariates, data.baseline[None]),
        (layout.visit_covariates, data.covariates),
        (layout.treatments, data.treatments),
        (layout.outcomes, data.outcomes),
    ):
        for index, name in enumerate(names):
            by_visit = name in layout.repeated or name in layout.outcomes
            tables[name] = values[: None if by_visit else 1, :, index].T.numpy()
    return tables


def _share_outside(values: Numbers, declared: Declared) -> float:
    low, high = declared.field.span or (-_FURTHEST, _FURTHEST)
    outside = (values < low) | (values > high) | (np.isnan(values) & (not declared.nullable))
    return round(float(outside.mean()), 5) if outside.size else 0.0


def _recoded(table: Numbers, read_as: CohortField, field: CohortField) -> Numbers:
    """An undeclared level gets a code of its own; in an outcome, which is averaged, none."""
    other = min(field.codes) - 1 if field.codes and field.role != "outcome" else math.nan
    undeclared = table == _UNDECLARED
    values = np.where(undeclared, math.nan, table.clip(-_FURTHEST, _FURTHEST)).ravel()
    if (read_as.levels, read_as.codes) != (field.levels, field.codes):
        cells = pl.Series(read_as.decode(values)) if read_as.levels else pl.Series(values)
        cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
        values = read_cells(cells, field, Reading(), other)
    return np.where(undeclared, other, values.reshape(table.shape))


def _endings(layout: CohortLayout, data: TrainingData) -> tuple[dict[str, Numbers], Numbers]:
    """The event's columns, and when each subject's follow-up ended."""
    schedule, event, follow_up = np.array(layout.schedule), layout.event, data.follow_up
    if event is None or follow_up is None:
        attended = (data.attendance == ATTENDED).numpy()
        return {}, schedule[(attended * np.arange(len(schedule))[:, None]).max(0)]
    status, ticks = follow_up.status.double().numpy(), follow_up.end.numpy()
    if event.blank:
        status[status >= event.causes] = math.nan
    if event.time is None or follow_up.grid is None:
        return {event.status: status[:, None]}, schedule[ticks.astype(np.intp) - 1]
    end = (ticks * follow_up.grid.step).round(follow_up.grid.decimals)
    times = np.where(ticks > 0, end, math.nan)
    return {event.status: status[:, None], event.time: times[:, None]}, end


def domain_score(outside: dict[str, float]) -> Score:
    worst = max(outside, key=outside.__getitem__, default=None)
    share, reading = 0.0, "Every real value lies within the declared domain."
    if worst is not None:
        share = outside[worst]
        reading = (
            f"{share:.1%} of {worst!r} is beyond its declared bounds or levels, or missing without "
            "being `nullable`. Samples cannot show such values."
        )
    return Score(
        name="outside_domain",
        topic="likeness",
        title="Largest share outside the domain",
        synthetic=0.0,
        real=share,
        real_basis="The real values, before the fit moved them into the domain.",
        real_seen_in_training=True,
        verdict="flagged" if share > _MATTERS else "good",
        reading=reading,
    )
