"""A new population's pre-treatment measurements: read from its table, or else drawn as fitted."""

import numpy as np
import polars as pl
import torch

from cohortsmith.frengression.past.chain import Chain
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.study.schedule import nearest_visit


def measurements_in(layout: CohortLayout, frame: pl.DataFrame, ids: list[str]) -> list[pl.Series]:
    """Each is named as the layout's covariate, and is blank in the rows of other visits.

    With one row a subject and no visits, a column is its last pre-treatment value.
    """
    before, found = layout.pre_treatment, []
    if layout.visit is None or layout.visit not in frame.columns:
        if ids and frame[ids[0]].drop_nulls().is_duplicated().any():
            return []
        latest = (each for each in before.latest.values() if each.column in frame.columns)
        found = [frame[each.column].alias(each.field.name) for each in latest]
    else:
        visits = _positions(layout, layout.by_name[layout.visit], frame[layout.visit])
        for each in before.measurements:
            if each.column in frame.columns and each.field.type != "constant":
                there = pl.when(pl.Series(visits == each.visit)).then(each.column)
                found.append(frame.select(there).to_series().alias(each.field.name))
    return [series for series in found if series.count()]


def _positions(layout: CohortLayout, visit: CohortField, series: pl.Series) -> Numbers:
    """NaN for a row that is at none of the model's visits."""
    if visit.levels is None and not series.dtype.is_numeric():
        return np.full(len(series), np.nan)
    times = visit.encode(series)
    return np.where(np.isnan(times), np.nan, nearest_visit(np.array(layout.schedule), times))


def completed(chain: Chain, given: dict[int, Numbers], rows: int) -> Numbers:
    """[rows, covariates]: the `given` columns, and the others drawn in the light of them."""
    if len(given) == len(chain.variables):
        return np.stack(list(given.values()), 1)
    forced = {k: torch.tensor(values) for k, values in given.items()}
    for k, values in forced.items():
        if not chain.variables[k].atoms.isnan().any():
            values.nan_to_num_(chain.variables[k].centre)
    drawn = chain.draw(Noise(0, 0, rows, "population"), forced=forced).values.numpy()
    return np.stack([given.get(k, column) for k, column in enumerate(drawn.T)], 1)


def with_fields(layout: CohortLayout, fields: dict[str, CohortField]) -> CohortLayout:
    """A repeated column widens where its own storage could not hold its new measurements."""
    fields, measurements = dict(fields), []
    for each in layout.pre_treatment.measurements:
        own = fields.get(each.field.name, each.field.model_copy())
        measurements.append(each.model_copy(update={"field": own}))
        column = fields.get(each.column, layout.by_name[each.column])
        if own.dtype != each.field.dtype and column.dtype != "float64":
            fields[each.column] = column.model_copy(update={"dtype": own.dtype})
    changed = {
        "fields": [fields.get(field.name, field) for field in layout.fields],
        "pre_treatment": layout.pre_treatment.model_copy(update={"measurements": measurements}),
    }
    return CohortLayout(**(dict(layout) | changed))
