"""Learns a model's baseline covariates from another table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
import torch

from cohortsmith.errors import Faults, Notice, RefusalError, listing, suggestion
from cohortsmith.frengression.data.training_data import describe_columns
from cohortsmith.frengression.debiasing import folds
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.frengression.past.chain import Chain
from cohortsmith.frengression.past.fit import fit_baseline
from cohortsmith.model.deriving.population_visits import completed, measurements_in, with_fields
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.fitting import note_listed_values
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.rules.deriving import in_population
from cohortsmith.model.rules.gaps import choose_anchors
from cohortsmith.model.study.selection import FEWEST_SUBJECTS, Loader
from cohortsmith.model.study.tensors import kind_of
from cohortsmith.tables.columns import Column, sorted_levels
from cohortsmith.tables.date_forms import DateForm, possible_form
from cohortsmith.tables.levels import find_level

_MOST_BEYOND = 0.05  # a second sample of the same people has a few beyond the first's range


@dataclass(frozen=True)
class PopulationTable:
    """`values` is [subjects, covariates], in the model's codes."""

    layout: CohortLayout
    values: Numbers
    warnings: list[Notice]


@dataclass(frozen=True)
class NewPopulation:
    layout: CohortLayout
    chain: Chain


def read_population(model: FittedModel, columns: Sequence[Column], load: Loader) -> PopulationTable:
    """A table with the study's `subject` column may have several rows for each."""
    layout, fitted = model.columns, model.fitted.design.baseline
    faults, loc = Faults("invalid_population"), ["body", "population", "dataset"]
    known = {column.name: column for column in columns}
    if not layout.covariates:
        faults.add(
            loc, "This model has no baseline covariates, so it has no population to replace."
        )
    sources = {each.field.name: each.column for each in layout.pre_treatment.measurements}
    fixed = [name for name in layout.covariates if name not in sources]
    for name in fixed:
        if name not in known:
            faults.add(loc, f"The dataset lacks the covariate {name!r}. {suggestion(name, known)}")
    faults.raise_any()
    ids = [field.name for field in layout.with_role("subject") if field.name in known]
    repeated = {layout.visit, *sources.values()} if sources else set()
    frame = load([*ids, *fixed, *(name for name in known if name in repeated)])
    frame = frame.select(*ids, *fixed, *measurements_in(layout, frame, ids))
    absent = [z for z in layout.of(list(sources)) if z.name not in frame.columns]
    absent = [z for z in absent if z.type != "constant"]
    for field in absent:
        # Modifiers are drawn first, so they cannot be drawn given the others.
        if field.role == "modifier" or frame.width == len(ids):
            faults.add(loc, f"The dataset lacks the pre-treatment measurement {field.name!r}.")
    faults.raise_any()
    if ids and not frame[ids[0]].has_nulls():
        frame = frame.group_by(ids, maintain_order=True).agg(pl.all().drop_nulls().first())
    if frame.height < FEWEST_SUBJECTS:
        faults.add(
            loc, f"The dataset has {frame.height} subjects; a population needs {FEWEST_SUBJECTS}."
        )
    fields, values, beyond = {}, {}, []
    for field in layout.of([name for name in layout.covariates if name in frame.columns]):
        with faults.at(*loc):
            source = known[sources.get(field.name, field.name)]
            fields[field.name], column = _encode(field, source, frame[field.name])
            values[layout.covariates.index(field.name)] = column
            if (
                field.span
                and ((column < field.span[0]) | (column > field.span[1])).mean() > _MOST_BEYOND
            ):
                beyond.append(field.name)
    faults.raise_any()
    detail = (
        f"Over {_MOST_BEYOND:.0%} of the new subjects lie beyond the fitted range of "
        f"{listing(beyond)}. "
        "Their treatments, and their outcomes' dependence on it, are extrapolated."
    )
    warnings = [Notice(code="population_outside", detail=detail)] * bool(beyond)
    complete = [
        name
        for name, variable in zip(layout.covariates, fitted, strict=True)
        if not variable.atoms.isnan().any() and name in frame.columns
    ]
    if gappy := [name for name in complete if frame[name].has_nulls()]:
        detail = (
            f"The new subjects lack some values of {listing(gappy)}, as nobody did in the fit. "
            "Those are treated as usual values."
        )
        warnings.append(Notice(code="population_outside", detail=detail))
    if absent:
        detail = (
            f"The dataset lacks {listing([z.name for z in absent])}, from before treatment. Each "
            "new subject's is drawn as fitted, given their other covariates."
        )
        warnings.append(Notice(code="population_outside", detail=detail))
    table = completed(model.fitted.baseline, values, frame.height)
    return PopulationTable(with_fields(layout, fields), table, warnings)


def _encode(field: CohortField, column: Column, series: pl.Series) -> tuple[CohortField, Numbers]:
    name = field.name
    if series.null_count() == len(series):
        raise RefusalError(f"{name!r} has no values in the dataset. Give it some.")
    if field.levels is not None and field.codes is not None:
        levels = sorted_levels(series)
        codes = [field.codes[find_level(level, field.levels, name)] for level in levels]
        own = field.model_copy(update={"levels": levels, "codes": codes, "dtype": column.dtype})
        return field.model_copy(), own.encode(series)
    dated = field.type == "date"
    if dated and not column.problem and (form := column.date_form or possible_form(series)):
        series = DateForm.of(series, form).moments(series)
    if column.problem or not (series.dtype.is_temporal() if dated else series.dtype.is_numeric()):
        raise RefusalError(
            column.problem
            or f"{name!r} must hold {'dates' if dated else 'numbers'}, as it did in the fit."
        )
    if field.date_form:
        seconds = series.dt.epoch("s").cast(pl.Float64).to_numpy()
        values = seconds // field.date_form.seconds_a_unit
    else:
        if dated and (series.dtype == pl.Date) != (field.dtype == "date32"):
            series = series.cast(pl.Date if field.dtype == "date32" else pl.Datetime)
        values = field.encode(series)
    field.check_reach(values[~np.isnan(values)])
    span = (float(np.nanmin(values)), float(np.nanmax(values)))
    dtype = field.dtype
    if not dated and column.dtype != dtype:
        dtype = "int64" if "int" in dtype and "int" in column.dtype else "float64"
    update = {"span": span if span[0] < span[1] else field.span, "dtype": dtype}
    return field.model_copy(update=update), values


def fit_population(table: PopulationTable, seed: int, session: Session) -> NewPopulation:
    layout, values = table.layout, torch.from_numpy(table.values)
    fields = layout.of(layout.covariates)
    variables = describe_columns(values, tuple(map(kind_of, fields)))
    groups = folds.assign_groups(torch.zeros(len(values), dtype=torch.long), session.generator)
    layout = in_population(layout, dict(zip(layout.covariates, table.values.T, strict=True)))
    anchors = choose_anchors(layout, layout.covariates, table.values) if layout.rules.rules else ()
    chain = fit_baseline(variables, values, groups, seed, session, anchors)
    note_listed_values(fields, chain.variables)
    return NewPopulation(layout, chain)
