"""Describes a cohort's columns to the writers, from the layout alone."""

from dataclasses import replace

import numpy as np

from cohortsmith.model.field import CohortField
from cohortsmith.spec.base import Level, level_text
from cohortsmith.tables.attributes import Attributes
from cohortsmith.tables.writing.contents import OutputColumn, Scale


def own_column(field: CohortField, last_subject: int, visits: int = 1) -> OutputColumn:
    """Widths come from the levels, which a private fit has had declared."""
    if field.role in ("subject", "cluster", "identifier"):
        widest = field.fresh_ids(
            np.array([last_subject * (visits if field.varies else 1)])
        ).to_pylist()
        return OutputColumn(field.name, field.attributes, widest, "nominal")
    if field.date_form and field.span:
        ends = field.decode(np.array(field.span)).to_pylist()
        longest = "0" * max(field.date_form.lengths, default=0)
        widest = [*ends, longest] if field.dtype in ("string", "category") else ends
        return OutputColumn(field.name, field.attributes, widest)
    if field.levels is None:
        return OutputColumn(field.name, field.attributes, field.span or ())
    attributes = field.attributes.with_codes_for(field.levels)
    scale: Scale = "ordinal" if field.type == "ordinal" else "nominal"
    return OutputColumn(field.name, attributes, field.levels, scale)


def potential_column(field: CohortField, arm: str) -> OutputColumn:
    """The arm comes first in the label, so that it stays where a format shortens that."""
    own = own_column(field, 0)
    attributes = own.attributes.model_copy(update={"label": f"Under {arm}: {_label(field)}"})
    return replace(own, name=f"{field.name}_{arm}", attributes=attributes)


def mean_column(field: CohortField, arm: str) -> OutputColumn:
    label = f"Mean under {arm}: {_label(field)}"
    return OutputColumn(f"{field.name}_{arm}_mean", Attributes(label=label), field.span or ())


def propensity_column(name: str, treatment: CohortField, level: Level) -> OutputColumn:
    label = f"Propensity for {level_text(level)}: {_label(treatment)}"
    return OutputColumn(name, Attributes(label=label))


def _label(field: CohortField) -> str:
    return field.attributes.label or field.name
