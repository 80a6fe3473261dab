"""Turns a column for each parameter back into a row for each, as the table was uploaded."""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import polars as pl
from pydantic import BaseModel

from cohortsmith.model.field import Numbers
from cohortsmith.model.linked.known import VisitRows, as_text, gathered
from cohortsmith.rules.columns import Positions
from cohortsmith.rules.evaluation import evaluate
from cohortsmith.rules.keeping import Values
from cohortsmith.spec.base import Level
from cohortsmith.spec.expression import Node

BETWEEN_KEYS = "\x1f"
_TIDY = 10  # decimals, at which 0.3 - 0.1 is 0.2


class Computed(BaseModel):
    """How a `column` follows from its `inputs`, in the same way for every parameter.

    A `formula` is a `term`, rounded to `decimals`. A `baseline` is the last value by a `visit`, and
    `text` a number written out. A `lookup` goes by the inputs' values, and a `range` by whether the
    first is below, at or above each other; both have their `entries`.
    """

    column: str
    kind: Literal["formula", "baseline", "text", "lookup", "range"]
    inputs: list[str]
    term: Node | None = None
    decimals: int | None = None
    visit: int = 0
    entries: dict[str, Level | None] = {}

    def values(
        self, columns: Mapping[str, pl.Series], series: Positions, visits: Positions
    ) -> pl.Series:
        """`series` numbers each row's subject and parameter together."""
        first = columns[self.inputs[0]]
        if self.kind == "text":
            return as_text(first)
        if self.kind == "baseline":
            held = np.flatnonzero((visits <= self.visit) & first.is_not_null().to_numpy())
            held = held[np.argsort(visits[held], kind="stable")]
            places = np.full(series.max(initial=0) + 1, -1)
            places[series[held]] = held
            return gathered(first, places[series])
        if self.term is None:
            values = pl.Series(list(self.entries.values()), strict=False)
            return self.keys(columns).replace_strict(list(self.entries), values, default=None)
        numbers = evaluate(self.term, Values(lambda name: _numbers(columns[name])))
        numbers = np.where(np.isfinite(numbers), numbers, np.nan)
        return pl.Series(
            numbers.round(_TIDY if self.decimals is None else self.decimals) + 0.0
        ).fill_nan(None)

    def keys(self, columns: Mapping[str, pl.Series]) -> pl.Series:
        first, *rest = parts = [columns[name] for name in self.inputs]
        if self.kind == "range":
            parts = [(first - each).cast(pl.Float64).sign() + 0.0 for each in rest]
        texts = (as_text(each).fill_null("") for each in parts)
        return pl.select(pl.concat_str(texts, separator=BETWEEN_KEYS)).to_series()


def _numbers(series: pl.Series) -> Numbers:
    return series.cast(pl.Float64).to_numpy().astype(np.float64)


class Parameter(BaseModel):
    """Each column of its rows comes from `sources`, or is `fixed`, by visit or throughout. Any
    other is computed, and is blank at the visits in `never`.

    It has a row wherever one of `marks` has a value, and otherwise with the chance that
    `blank_rows` has for the visit.
    """

    name: str
    sources: dict[str, str] = {}
    fixed: dict[str, list[Level | None]] = {}
    never: dict[str, list[int]] = {}
    marks: list[str] = []
    blank_rows: list[float] = []


class Stacking(BaseModel):
    """`columns` are those that differ between parameters, each after any that it is computed from.

    A subject's rows are in order of their visits if `by_visit`, or else of their parameters.
    """

    columns: list[str]
    parameters: list[Parameter]
    computed: dict[str, Computed] = {}
    by_visit: bool = False


class StackedRows:
    """`places` has each row's among the visits' `rows`, and `parameters` its parameter's number."""

    def __init__(
        self,
        stacking: Stacking,
        rows: VisitRows,
        column: Callable[[str], pl.Series],
        uniform: Numbers,
    ) -> None:
        """`uniform` is [parameters, rows]."""
        self._stacking, self._rows, self._column = stacking, rows, column
        present = (
            np.array([each.blank_rows for each in stacking.parameters])[:, rows.visits] > uniform
        )
        for own, parameter in zip(present, stacking.parameters, strict=True):
            for name in parameter.marks:
                own |= column(name).is_not_null().to_numpy()
        self._present = present
        parameters, places = np.nonzero(present)
        within = (parameters, places) if stacking.by_visit else (places, parameters)
        self._order = np.lexsort((*within, rows.subjects[places]))
        self.parameters, self.places = parameters[self._order], places[self._order]

    def columns(self, dtypes: Mapping[str, pl.DataType]) -> dict[str, pl.Series]:
        stacking, made = self._stacking, dict[str, pl.Series]()
        visits = self._rows.visits[self.places]
        series = self._rows.subjects[self.places] * len(stacking.parameters) + self.parameters
        for name in stacking.columns:
            made[name] = self._given(name, dtypes[name])
            if not (computed := stacking.computed.get(name)):
                continue
            due = np.zeros((len(stacking.parameters), self._rows.shape[1]), np.bool_)
            for own, parameter in zip(due, stacking.parameters, strict=True):
                own[:] = name not in parameter.sources and name not in parameter.fixed
                own[parameter.never.get(name, [])] = False
            values = computed.values(made, series, visits)
            values = (
                values.round() if dtypes[name].is_integer() and values.dtype.is_float() else values
            )
            values = values.cast(dtypes[name], strict=False)
            made[name] = values.zip_with(pl.Series(due[self.parameters, visits]), made[name])
        return made

    def _given(self, name: str, dtype: pl.DataType) -> pl.Series:
        parts = []
        for own, parameter in zip(self._present, self._stacking.parameters, strict=True):
            if source := parameter.sources.get(name):
                parts.append(self._column(source).filter(own).cast(dtype, strict=False))
            else:
                values = parameter.fixed.get(name, [None])
                listed = pl.Series(values, strict=False).cast(dtype, strict=False)
                parts.append(listed.gather(self._rows.visits[own].clip(max=len(values) - 1)))
        return pl.concat(parts, rechunk=True).gather(self._order)
