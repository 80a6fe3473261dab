"""Decides how one column is modelled in the role that a study gives it, or why it cannot be."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from cohortsmith.errors import Notice, RefusalError, listing
from cohortsmith.model.field import CohortField, Role
from cohortsmith.spec.base import ColumnType, Level
from cohortsmith.spec.privacy import LEVELLED
from cohortsmith.spec.study import Study
from cohortsmith.tables.columns import Column, could_be_levels, is_too_long, is_whole, sorted_levels
from cohortsmith.tables.date_forms import DateForm, possible_form
from cohortsmith.tables.levels import default_reference, evident_order, find_level

MOST_ARMS = 8  # more distinct numbers are likelier to be doses
FEWEST_OUTCOMES = 15  # so that each member has some to train on and some held out
_LARGEST = 1e100  # so that squares stay finite
_MAY_BE_CONSTANT = ("covariate", "other")
_NO_DATES = "it does not hold dates throughout, such as 2021-09-30, 2021-09, 20210930 or 44469"


@dataclass(frozen=True)
class ColumnOptions:
    """What the study says about one column, and the server about any."""

    type: ColumnType | None
    reference: Level | None
    order: list[Level] | None
    most_levels: int

    @staticmethod
    def of(study: Study, name: str, most_levels: int) -> "ColumnOptions":
        reference, order = study.reference.get(name), study.levels.get(name)
        return ColumnOptions(study.types.get(name), reference, order, most_levels)

    def check_reference(self, field: CohortField) -> None:
        if self.reference is not None and not has_reference(field):
            raise RefusalError(
                f"{field.name!r} cannot have a reference: only arms and binary outcomes do. "
                "Remove it."
            )


def has_reference(field: CohortField) -> bool:
    is_arm = field.role == "treatment" and field.type in LEVELLED
    return is_arm or (field.role, field.type) == ("outcome", "binary")


def resolve_field(
    column: Column, series: pl.Series, role: Role, options: ColumnOptions, warnings: list[Notice]
) -> CohortField:
    """`series` holds the rows that the study uses."""
    name = column.name
    if role in ("subject", "cluster"):
        return CohortField(name=name, role=role, type="identifier", dtype=column.dtype)
    distinct = series.drop_nulls().n_unique()
    if column.problem and options.type not in ("categorical", "ordinal"):
        raise RefusalError(column.problem)
    if role == "outcome" and series.count() < FEWEST_OUTCOMES:
        raise RefusalError(
            f"Outcome {name!r} has {series.count()} values; a fit needs {FEWEST_OUTCOMES}."
        )
    if distinct == 0 or (
        distinct == 1 and (role not in _MAY_BE_CONSTANT or not series.has_nulls())
    ):
        if role not in _MAY_BE_CONSTANT:
            raise RefusalError(
                f"The {role} {name!r} never varies in the rows used. Name a column that does."
            )
        levels = sorted_levels(series)
        field = CohortField(name=name, role="constant", type="constant", dtype=column.dtype)
        return field.model_copy(update={"levels": levels, "codes": [0.0] * len(levels)})

    kind = options.type or (
        "ordinal" if options.order else _natural_type(column, series, role, warnings)
    )
    _check_type(kind, series, role, options)
    field = CohortField(name=name, role=role, type=kind, dtype=column.dtype)
    options.check_reference(field)
    if kind == "date" and (form := column.date_form or possible_form(series)):
        field.date_form = DateForm.of(series, form)
    if kind in ("continuous", "integer", "date"):
        values = field.encode(series)
        field.span = (float(np.nanmin(values)), float(np.nanmax(values)))
        if max(map(abs, field.span)) > _LARGEST or 0 < field.span[1] - field.span[0] < 1 / _LARGEST:
            raise RefusalError(
                f"The values of {name!r} are too large or too small to model. Rescale them."
            )
        return field
    if kind == "ordinal" or column.ordered:
        field.order = ordered_levels(column, series, options.order)
    levels = list(field.order or sorted_levels(series))
    codes = [float(position) for position in range(len(levels))]
    if has_reference(field):
        wanted = default_reference(levels) if options.reference is None else options.reference
        levels.insert(0, levels.pop(find_level(wanted, levels, name)))
    elif kind == "ordinal" and series.dtype.is_numeric() and not is_too_long(series):
        if levels != sorted_levels(series):
            raise RefusalError(
                f"The levels of {name!r} are numbers, which keep their own order. Leave it out of "
                "`levels`."
            )
        codes = [float(level) for level in levels]
    elif kind == "ordinal":
        codes = [code + 1 for code in codes]
    field.levels, field.codes = levels, codes
    if role == "treatment":
        _check_arms(field, series, warnings)
    return field


def _natural_type(
    column: Column, series: pl.Series, role: Role, warnings: list[Notice]
) -> ColumnType:
    distinct = series.drop_nulls().n_unique()
    if column.type in ("identifier", "text", "date"):
        return column.type
    if distinct <= 2:
        return "binary" if distinct == 2 else "categorical"
    if is_too_long(series) and could_be_levels(series):
        return "categorical"  # a dataset of release 0.1.0 calls these integers
    if role == "treatment" and column.type in ("integer", "continuous") and distinct <= MOST_ARMS:
        detail = (
            f"The {distinct} values of {column.name!r} are taken as arms. For a dose, set its type "
            "to continuous in `types`."
        )
        warnings.append(Notice(code="numbers_as_arms", detail=detail))
        return "categorical"
    if role == "outcome" and column.type == "categorical" and evident_order(sorted_levels(series)):
        return "ordinal"
    return column.type


def _check_type(kind: ColumnType, series: pl.Series, role: Role, options: ColumnOptions) -> None:
    name, present = series.name, series.drop_nulls()
    if kind in ("identifier", "text"):
        cure = (
            "set its type in `types` if it is a measurement"
            if series.dtype.is_numeric()
            else "group its values"
        )
        raise RefusalError(
            f"{name!r} is {'an identifier' if kind == 'identifier' else 'free text'}, and real "
            f"ids and text are never replayed. Leave it out, name it as `subject` or `cluster`, "
            f"or {cure}."
        )
    if kind == "date" and role in ("treatment", "outcome"):
        raise RefusalError(f"The {role} {name!r} is a date. Turn it into a duration.")
    if kind == "categorical" and role == "outcome":
        raise RefusalError(
            f"The outcome {name!r} has levels with no order: {listing(sorted_levels(series))}. "
            "Give their order in `levels`, or make a binary outcome of each."
        )
    distinct = present.n_unique()
    numeric, dated = series.dtype.is_numeric(), series.dtype.is_temporal()
    few = (
        f"it has {distinct} distinct values; levels number at most {options.most_levels}, and must "
        "be shared by subjects"
    )
    obstacle = {
        "constant": "it varies",
        "date": None if kind != "date" or dated or possible_form(present) else _NO_DATES,
        "continuous": None if numeric else "it does not hold numbers",
        "integer": None if numeric and is_whole(present) else "it does not hold whole numbers",
        "binary": None if distinct == 2 else f"it has {distinct} distinct values",
    }.get(kind, None if could_be_levels(present, options.most_levels) else few)
    if dated and kind != "date":
        obstacle = "it holds dates"
    if obstacle:
        cure = "Change it in `types`." if options.type else "Use more rows, or group its values."
        raise RefusalError(f"{name!r} cannot be {kind}: {obstacle}. {cure}")


def ordered_levels(column: Column, series: pl.Series, order: list[Level] | None) -> list[Level]:
    levels = sorted_levels(series)
    if order is None and column.ordered:
        order = column.levels
    if order is None:
        if evident := (levels if series.dtype != pl.String else evident_order(levels)):
            return evident
        raise RefusalError(
            f"The order of {column.name!r} is not evident. List {listing(levels)} in `levels`, "
            "lowest first."
        )
    # The order may name levels that these rows lack.
    try:
        positions = [find_level(level, order, column.name) for level in levels]
    except RefusalError:
        raise RefusalError(
            f"`levels` must list each level of {column.name!r} once: {listing(levels)}."
        ) from None
    return [levels[k] for k in np.argsort(positions)]


def _check_arms(field: CohortField, series: pl.Series, warnings: list[Notice]) -> None:
    counts = field.count_levels(series)
    smallest, size = field.label(float(counts.argmin())), int(counts.min())
    if size < 2:
        raise RefusalError(
            f"Arm {smallest!r} of {field.name!r} has one subject, so its spread cannot be learnt. "
            "Leave it out with `where`."
        )
    if size < 10:
        detail = (
            f"Arm {smallest!r} of {field.name!r} has only {size} subjects; its results are rough."
        )
        warnings.append(Notice(code="small_arm", detail=detail))
