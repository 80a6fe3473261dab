"""Gives a table one row for each subject and visit, with a column for each parameter."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from cohortsmith.errors import Notice, listing
from cohortsmith.model.linked.known import VisitRows, gathered
from cohortsmith.model.linked.stacking import Computed, Parameter, Stacking
from cohortsmith.model.trial.computed import StackedColumns, is_of_series, summary_of
from cohortsmith.model.trial.implied import implied_rules
from cohortsmith.model.trial.levels import Levels, differs_within, usual_within
from cohortsmith.model.trial.names import Names, Place
from cohortsmith.model.trial.reading import RealTable
from cohortsmith.rules.columns import FEWEST_SHARING, Flags, Positions
from cohortsmith.rules.rule import Rule
from cohortsmith.spec.base import ColumnType
from cohortsmith.spec.rules import RuleSummary
from cohortsmith.tables.columns import Column, could_be_levels, is_whole

_NEARLY_ALL = 0.95


@dataclass
class WideTable:
    """`places` says what each column of the `rows` is, and `described` how it would be read.

    `numbers` are the rows' places in the dataset. `rules` hold by the way that it is stacked, and
    those that are `implied` must be kept by the columns that are drawn.
    """

    table: RealTable
    rows: VisitRows
    numbers: Positions
    places: dict[str, Place] = field(default_factory=dict)
    described: dict[str, Column] = field(default_factory=dict)
    stacking: Stacking | None = None
    rules: list[RuleSummary] = field(default_factory=list)
    implied: list[Rule] = field(default_factory=list)

    def add(self, name: str, place: Place, series: pl.Series) -> None:
        column = self.table.columns[place.column].model_copy(update={"name": name})
        self.rows.columns[name], self.places[name] = series.alias(name), place
        self.described[name] = (
            column if place.parameter is None else _described(column, series, place)
        )


def _described(column: Column, series: pl.Series, place: Place) -> Column:
    """One parameter's values may be whole numbers, or a few labels, though the column's are not."""
    present, kind = series.drop_nulls(), column.type
    if kind == "date" or (column.problem and "levels; the limit" not in column.problem):
        return column
    if series.dtype.is_numeric():
        kind = "integer" if is_whole(present) else "continuous"
    elif kind != "ordinal":
        kind = "categorical" if could_be_levels(present) else "text"
    own: ColumnType = "binary" if present.n_unique() == 2 and kind != "text" else kind
    label = f"{place.parameter}: {column.label}" if column.label else None
    return column.model_copy(update={"type": own, "problem": None, "label": label})


def widened(
    table: RealTable, levels: Levels, names: Names, subjects: Mapping[Place, pl.Series], count: int
) -> WideTable:
    """With all but the columns that differ between parameters. `subjects` are theirs, by place."""
    panel, shape = table.panel, (count, len(table.panel.schedule))
    occasions = panel.keys * shape[1] + panel.visits
    firsts = np.arange(len(occasions))
    if not table.spec.occurs:
        firsts = np.unique(occasions, return_index=True)[1]
    wide = WideTable(
        table, VisitRows(panel.keys[firsts], panel.visits[firsts], shape), panel.numbers[firsts]
    )
    for column in table.columns:
        place = Place(table.name, column)
        if column in levels.of_subject:
            wide.add(names.of(place), place, subjects[place].gather(wide.rows.subjects))
        elif column in levels.of_visit and table.spec.stacked:
            wide.add(names.of(place), place, usual_within(table.frame[column], occasions)[firsts])
        elif column in levels.of_visit or (column in levels.of_row and not table.spec.stacked):
            wide.add(names.of(place), place, table.frame[column])
    return wide


def unstack(
    wide: WideTable,
    stacked: StackedColumns,
    computed: Mapping[str, Computed | None],
    names: Names,
    causal: Collection[Place],
    drawn: Collection[str],
    warnings: list[Notice],
) -> None:
    """Adds each parameter's columns. Those that are `drawn` are neither fixed nor computed."""
    table, panel = wide.table, wide.table.panel
    assert table.parameters is not None
    rules = {name: each for name, each in computed.items() if each and name not in drawn}
    holds = {name: stacked.holds_for(each) for name, each in rules.items()}
    wide.rules = [summary_of(rules[name], table, int((~own).sum())) for name, own in holds.items()]
    _round_scores(stacked, rules, holds, causal, warnings)
    of_series = {name for name in computed if table.visit and is_of_series(stacked, name)}
    order = np.argsort(stacked.parameters, kind="stable")
    by_parameter = np.split(order, np.flatnonzero(np.diff(stacked.parameters[order])) + 1)
    parameters = []
    for own in sorted(by_parameter, key=lambda rows: _rank(table, rows)):
        parameter = Parameter(name=table.parameters[int(own[0])])
        own = own[np.bincount(panel.visits[own])[panel.visits[own]] >= FEWEST_SHARING]
        places = np.full(len(wide.rows), -1)
        places[wide.rows.places[panel.keys[own], panel.visits[own]]] = own
        of_subjects = np.full(wide.rows.shape[0], -1)
        of_subjects[panel.keys[own]] = own
        for column in computed if len(own) else ():
            place, series = Place(table.name, column, parameter.name), stacked.columns[column]
            is_free = place not in causal and column not in drawn and column != stacked.names[0]
            if is_free and _fix(parameter, column, series.gather(own), panel.visits[own], wide):
                continue
            if is_free and column in holds and holds[column][stacked.parameters[own[0]]]:
                recorded = panel.visits[own][series.gather(own).is_not_null().to_numpy()]
                parameter.never[column] = np.setdiff1d(range(wide.rows.shape[1]), recorded).tolist()
                continue
            parameter.sources[column] = name = names.of(place)
            rows = of_subjects[wide.rows.subjects] if column in of_series else places
            wide.add(name, place, gathered(series, rows))
        if len(own):
            _mark(parameter, wide, places >= 0, causal, of_series)
            parameters.append(parameter)
    by_visit = _is_by_visit(stacked)
    wide.stacking = Stacking(
        columns=list(computed), parameters=parameters, computed=rules, by_visit=by_visit
    )
    named = {place.parameter for place in causal if place.table == table.name}
    for number, own in enumerate(by_parameter):
        name = table.parameters[int(own[0])]
        if name in named and all(each[number] for each in holds.values()):
            for parameter in (each for each in parameters if each.name == name):
                wide.implied += implied_rules(wide.stacking, parameter, table)


def _rank(table: RealTable, rows: Positions) -> float:
    """Where a parameter usually stands among a subject's rows."""
    panel = table.panel
    starts = np.minimum.reduceat(panel.numbers, np.flatnonzero(panel.is_first))
    firsts = rows[np.unique(panel.keys[rows], return_index=True)[1]]
    return float(np.median(panel.numbers[firsts] - starts[panel.subjects[firsts]]))


def _is_by_visit(stacked: StackedColumns) -> bool:
    panel = stacked.table.panel
    order = np.argsort(panel.numbers)
    visits, parameters = (np.diff(each[order]) != 0 for each in (panel.visits, stacked.parameters))
    return bool(visits.sum() < parameters.sum())


def _fix(
    parameter: Parameter, column: str, series: pl.Series, visits: Positions, wide: WideTable
) -> bool:
    """Notes a column that is the same for all subjects, as a unit or a normal range is."""
    is_date = wide.table.columns[column].type == "date" and series.count()
    if is_date or differs_within(series, visits).any():
        return False
    by_visit = dict(zip(visits.tolist(), series, strict=True))
    values = [by_visit.get(visit) for visit in range(wide.rows.shape[1])]
    parameter.fixed[column] = [series[0]] if series.n_unique() == 1 else values
    return True


def _mark(
    parameter: Parameter,
    wide: WideTable,
    present: Flags,
    causal: Collection[Place],
    of_series: Collection[str],
) -> None:
    """A result that is only text, as a urine test's may be, makes a row too."""
    value, *rest = (name for column, name in parameter.sources.items() if column not in of_series)
    is_numeric = wide.rows.columns[value].count() >= _NEARLY_ALL * present.sum()
    parameter.marks = [value, *(n for n in rest if not is_numeric or wide.places[n] in causal)]
    blank = np.all([wide.rows.columns[name].is_null().to_numpy() for name in parameter.marks], 0)
    rows, had = (
        np.bincount(wide.rows.visits, each, wide.rows.shape[1]) for each in (blank, blank & present)
    )
    parameter.blank_rows = (had / rows.clip(min=1)).round(4).tolist()


def _round_scores(
    stacked: StackedColumns,
    rules: Mapping[str, Computed],
    holds: Mapping[str, Flags],
    causal: Collection[Place],
    warnings: list[Notice],
) -> None:
    """A few prorated scores would make most synthetic ones fractions, which no items add up to."""
    table, series = stacked.table, stacked.columns[stacked.names[0]]
    assert table.parameters is not None
    if not series.dtype.is_float():
        return
    named = [place.parameter for place in causal if place.table == table.name and place.parameter]
    fractions, odd = (
        (k * series != (k * series).round()).fill_null(False).to_numpy() for k in (1, 2)
    )
    counts, odds, held = (
        np.bincount(stacked.parameters, each)[stacked.parameters]
        for each in (fractions, odd, series.is_not_null().to_numpy())
    )
    # Halves may be grades of their own.
    is_stray = (odds > 0) | table.parameters.is_in(named).to_numpy()
    own = is_stray & (counts > 0) & (counts <= (1 - _NEARLY_ALL) * held)
    if not own.any():
        return
    stacked.columns[stacked.names[0]] = series.round().zip_with(pl.Series(own), series)
    for name, computed in rules.items():
        due, old = pl.Series(own & holds[name][stacked.parameters]), stacked.columns[name]
        stacked.columns[name] = (
            stacked.values(computed).cast(old.dtype, strict=False).zip_with(due, old)
        )
    which = listing(table.parameters.filter(own).unique().sort())
    detail = (
        f"In the table {table.name!r}: the values of {which} are whole numbers in all but "
        f"{(own & fractions).sum():,} row(s), as prorated scores are. "
        f"Those were rounded: {table.panel.rows_named(own & fractions)}."
    )
    warnings.append(Notice(code="values_rounded", detail=detail))


def among(wide: WideTable, subjects: Positions) -> WideTable:
    """`subjects` has the new place of each, or -1."""
    rows = wide.rows.keep(kept := subjects[wide.rows.subjects] >= 0)
    shape = (int(subjects.max()) + 1, rows.shape[1])
    rows = VisitRows(subjects[rows.subjects], rows.visits, shape, rows.columns)
    return replace(wide, rows=rows, numbers=wide.numbers[kept])
