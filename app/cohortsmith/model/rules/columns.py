"""Translates between a model's fields and the columns that rules see."""

from collections.abc import Mapping
from enum import IntEnum
from functools import cached_property

import numpy as np
import polars as pl
import torch

from cohortsmith.frengression.data.grid import find_grid
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.rules.stored import Facts
from cohortsmith.rules.columns import SECONDS_A_DAY, Positions, RuleColumn, Sort, number_of
from cohortsmith.rules.rows import Rows
from cohortsmith.spec.base import Level
from cohortsmith.tables.columns import LARGEST_EXACT, Column


class Rank(IntEnum):
    """The order in which a cohort's columns are made."""

    KNOWN = 0
    BASELINE = 1
    EARLY = 2
    COVARIATES = 3
    LATE = 4
    OUTCOMES = 5
    EVENT = 6
    OTHERS = 7
    VISIT_OTHERS = 8


class Coding:
    """Between the method's codes for one field and the numbers that rules work on."""

    def __init__(self, field: CohortField) -> None:
        self.field = field
        seconds = field.date_form.seconds_a_unit if field.date_form else SECONDS_A_DAY
        in_seconds = field.dtype.startswith("timestamp") or seconds == 1
        self.units_a_day = SECONDS_A_DAY if in_seconds and field.levels is None else 1

    @cached_property
    def levels(self) -> tuple[Level, ...] | None:
        """In their order. Codes too long for a double are text."""
        if self.field.levels is None:
            return None
        levels = self.field.order or self.field.levels
        if any(isinstance(each, int) and abs(each) >= LARGEST_EXACT for each in levels):
            return tuple(map(str, levels))
        return tuple(levels)

    @cached_property
    def _table(self) -> Numbers:
        """[2, levels]: codes, and their numbers."""
        field = self.field
        codes = dict(zip(field.levels or [], field.codes or [], strict=True))
        pairs = zip(field.order or field.levels or [], self.levels or (), strict=True)
        return np.array([(codes[level], number_of(own)) for level, own in pairs]).reshape(-1, 2).T

    def numbers(self, codes: Numbers) -> Numbers:
        if self.levels is None:
            return codes / self.units_a_day if self.units_a_day > 1 else codes
        return _translated(codes, *self._table)

    def codes(self, numbers: Numbers) -> Numbers:
        if self.levels is not None:
            return _translated(numbers, *self._table[::-1])
        if self.units_a_day > 1:
            return np.round(numbers * self.units_a_day)
        if "int" in self.field.dtype and not self.field.date_form:
            limits = np.iinfo(np.dtype(self.field.dtype))
            return numbers.clip(limits.min, limits.max)
        return numbers

    def column(self, name: str, facts: Facts, rank: int, *, varies: bool) -> RuleColumn:
        field, unit = self.field, self.units_a_day
        sort: Sort = "date" if field.type == "date" else "number"
        if any(isinstance(level, str) for level in self.levels or ()):
            sort = "text"
        elif is_partial_date(field):
            sort = "opaque"
        step = 0.0 if facts.decimals is None else 10.0**-facts.decimals / unit
        span = field.span and (field.span[0] / unit, field.span[1] / unit)
        ordered = field.order is not None
        return RuleColumn(
            name, sort, rank, self.levels, ordered, step, span, facts.nullable, varies, facts.zone
        )


def is_partial_date(field: CohortField) -> bool:
    """Rules cannot compare dates that may lack their day or their minutes."""
    lengths = field.date_form.lengths if field.date_form else ()
    return len(lengths) > 1 or bool({4, 7, 13, 16} & {*lengths})


def _translated(values: Numbers, known: Numbers, meanings: Numbers) -> Numbers:
    """By the nearest of the `known`. A blank stays one."""
    if not len(known):
        return np.full(len(values), np.nan)
    order = np.argsort(known)
    edges = (known[order][1:] + known[order][:-1]) / 2
    return np.where(np.isnan(values), np.nan, meanings[order][np.searchsorted(edges, values)])


def ranks(layout: CohortLayout) -> dict[str, Rank]:
    """Every column that a rule may name, in the order in which they are made."""
    hidden = {each.field.name for each in layout.pre_treatment.measurements}
    groups = {
        Rank.KNOWN: [field.name for field in layout.with_role("visit", "constant")],
        Rank.BASELINE: [name for name in layout.covariates if name not in hidden],
        Rank.EARLY: [name for name in layout.treatments if name in layout.early],
        Rank.COVARIATES: layout.visit_covariates,
        Rank.LATE: [name for name in layout.treatments if name not in layout.early],
        Rank.OUTCOMES: layout.outcomes,
        Rank.EVENT: [field.name for field in layout.with_role("entry", "time", "status")],
        Rank.OTHERS: layout.others(by_visit=False),
        Rank.VISIT_OTHERS: layout.others(by_visit=True),
    }
    return {name: rank for rank, names in groups.items() for name in names}


def rule_columns(layout: CohortLayout, facts: Mapping[str, Facts]) -> dict[str, RuleColumn]:
    return {
        name: Coding(layout.by_name[name]).column(
            name, facts.get(name, Facts()), rank, varies=layout.varies(name)
        )
        for name, rank in ranks(layout).items()
    }


def rows_of(
    layout: CohortLayout, frame: pl.DataFrame, subjects: Positions, visits: Positions
) -> Rows:
    """Real or sampled rows. A visit is its place in the schedule, as samples have it."""
    numbers = {}
    for field in layout.of(list(ranks(layout))):
        series = frame[field.name]
        if isinstance(series.dtype, pl.Categorical | pl.Enum):
            series = series.cast(pl.String)
        if field.role == "visit":
            codes = np.array(layout.schedule)[visits]
        elif field.role == "constant":
            codes = np.where(series.is_null().to_numpy() | (not field.levels), np.nan, 0.0)
        else:
            codes = field.encode(series)
        numbers[field.name] = Coding(field).numbers(codes)
    return Rows(numbers, subjects, visits)


def facts_of(layout: CohortLayout, rows: Rows, known: Mapping[str, Column]) -> dict[str, Facts]:
    facts = {}
    for name, values in rows.numbers.items():
        coding, present = Coding(layout.by_name[name]), values[~np.isnan(values)]
        decimals: int | None = 0
        if (
            coding.field.type in ("continuous", "date", "binary", "ordinal")
            and coding.units_a_day == 1
        ):
            grid = find_grid(torch.from_numpy(present[:100_000])) if len(present) else None
            decimals = grid.decimals if grid and grid.stride else None
        nullable = len(present) < len(values)
        zone = known[name].time_zone if name in known else None
        facts[name] = Facts(decimals=decimals, nullable=nullable, zone=zone)
    return facts
