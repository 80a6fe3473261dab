"""Lays out what was measured before treatment as baseline covariates, one for each visit."""

import numpy as np
import polars as pl

from cohortsmith.errors import Faults
from cohortsmith.model.field import CohortField
from cohortsmith.model.layout import CohortLayout, Measurement, PreTreatment
from cohortsmith.model.study.panel import Panel
from cohortsmith.spec.base import level_text

FEWEST_AT_A_VISIT = 5  # fewer values would be replayed


def with_pre_treatment(
    layout: CohortLayout, panel: Panel, visits: int, modifiers: list[str], faults: Faults
) -> CohortLayout:
    """For a study whose first so many `visits` come before treatment."""
    repeated = [z for z in layout.visit_covariates if z in layout.repeated] + layout.outcomes
    found, blank_rows, taken = list[Measurement](), list[float](), set(layout.by_name)
    # The latest come first, so that a new population's earlier ones can be drawn given them.
    for visit in reversed(range(visits)):
        rows = panel.frame.filter(panel.visits == visit)
        names = [name for name in repeated if rows[name].count() >= FEWEST_AT_A_VISIT]
        for name in names:
            label = f"{name} at {layout.visit} {level_text(layout.time_label(visit) or 0)}"
            while label in taken:
                label += "'"
            taken.add(label)
            modifies = name in modifiers and all(each.column != name for each in found)
            field = _as_covariate(layout.by_name[name], rows[name], label, modifies=modifies)
            found.append(Measurement(column=name, visit=visit, field=field))
        filled = int(np.any([rows[name].is_not_null().to_numpy() for name in names], 0).sum())
        blank_rows.insert(0, (rows.height - filled) / max(1, panel.count - filled))
    if layout.event:
        blank_rows[-1] = 1.0  # follow-up starts there, for every synthetic subject
    pre_treatment = PreTreatment(visits=visits, measurements=found, blank_rows=blank_rows)
    for position, name in enumerate(modifiers):
        if name in repeated and name not in pre_treatment.latest:
            message = (
                f"{name!r} is in `modifiers`, but has no values that differ between subjects "
                "before treatment starts. Check `treatment_starts`, or take it out of `modifiers`."
            )
            faults.add(["body", "study", "modifiers", position], message)
    fields = [*layout.of(layout.covariates), *(each.field for each in found)]
    covariates = [z.name for z in sorted(fields, key=lambda z: z.role != "modifier")]
    return CohortLayout(
        **(dict(layout) | {"covariates": covariates, "pre_treatment": pre_treatment})
    )


def _as_covariate(
    field: CohortField, series: pl.Series, name: str, *, modifies: bool
) -> CohortField:
    """It keeps its column's codes, so that its values can stand in that column."""
    values = field.encode(series)
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    return field.model_copy(
        update={
            "name": name,
            "role": "modifier" if modifies else "covariate",
            "type": field.type if low < high else "constant",
            "span": field.span and (low, high),
        }
    )
