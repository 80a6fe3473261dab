"""Finds whether each column of a table describes a subject, a visit or just its row."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from cohortsmith.model.trial.reading import RealTable
from cohortsmith.rules.columns import Flags, Positions
from cohortsmith.tables.columns import is_whole

_MOST_EXCEPTIONS = 0.02  # one test that was repeated on another day does not give it its own date
_MOSTLY = 0.5


@dataclass
class Levels:
    """`numbered` has the first value of each column that counts a subject's rows, or None for one
    that identifies them among all rows.
    """

    of_subject: list[str] = field(default_factory=list)
    of_visit: list[str] = field(default_factory=list)
    of_row: list[str] = field(default_factory=list)
    numbered: dict[str, int | None] = field(default_factory=dict)


def levels_of(table: RealTable) -> Levels:
    levels, spec, panel = Levels(), table.spec, table.panel
    value = spec.stacked.value if spec.stacked else None
    occasions = panel.keys * len(panel.schedule) + panel.visits
    for series in table.frame:
        name = series.name
        if name in table.keys:
            continue
        if name in (value, spec.occurs):
            levels.of_row.append(name)
        elif not differs_within(series, panel.keys).any():
            levels.of_subject.append(name)
        elif _identifies_rows(table, series):
            levels.numbered[name] = None
        elif (first := _first_number(table, series)) is not None:
            levels.numbered[name] = first
        elif spec.visit and (not spec.stacked or _is_of_visit(table, series, occasions)):
            levels.of_visit.append(name)
        else:
            levels.of_row.append(name)
    return levels


def differs_within(series: pl.Series, groups: Positions) -> Flags:
    """The rows that are unlike the first of their group. A blank is a value."""
    _, firsts, places = np.unique(groups, return_index=True, return_inverse=True)
    return series.ne_missing(series.gather(firsts[places])).to_numpy()


def usual_within(series: pl.Series, groups: Positions) -> pl.Series:
    """For each row, the commonest value of its group, or the first of those."""
    rows = pl.DataFrame({"group": groups, "value": series})
    counted = rows.with_columns(count=pl.len().over("group", "value"))
    usual = pl.col("value").get(pl.col("count").arg_max()).over("group")
    return counted.select(usual).to_series().alias(series.name)


def _is_of_visit(table: RealTable, series: pl.Series, occasions: Positions) -> bool:
    assert table.parameters is not None
    if not differs_within(series, table.parameters.rank("dense").to_numpy()).any():
        return False
    if not differs_within(series, occasions).any():
        return True
    # Judged against what varies: a flag that is seldom raised is nearly constant anywhere.
    exceptions = series.ne_missing(usual_within(series, occasions)).sum()
    return bool(exceptions <= _MOST_EXCEPTIONS * (len(series) - _commonest(series)))


def _commonest(series: pl.Series) -> int:
    return int(series.unique_counts().to_numpy().max())


def _identifies_rows(table: RealTable, series: pl.Series) -> bool:
    return table.columns[series.name].type == "identifier" and series.is_unique().all()


def _first_number(table: RealTable, series: pl.Series) -> int | None:
    """If each subject's rows have numbers of their own, which mostly run on from one start."""
    panel = table.panel
    if not series.dtype.is_numeric() or series.has_nulls() or not is_whole(series):
        return None
    rows = [] if table.parameters is None else [table.parameters.rank("dense").to_numpy()]
    for groups in [*rows, *([panel.visits] if table.visit else [])]:
        if not differs_within(series, groups).any():
            return None
    numbers = series.cast(pl.Float64).to_numpy()
    numbers = numbers[np.lexsort((numbers, panel.keys))]
    steps, (starts, counts) = (
        np.diff(numbers)[~panel.is_first[1:]],
        np.unique(numbers[panel.is_first], return_counts=True),
    )
    runs_on = steps.all() and (steps == 1).mean() > _MOSTLY and counts.max() > _MOSTLY * panel.count
    return int(starts[counts.argmax()]) if runs_on else None
