"""Keeps a total and its items in one group, in a table too wide to be drawn at once."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cohortsmith.model.trial.computed import number_columns
from cohortsmith.model.trial.unstacking import WideTable
from cohortsmith.rules.finding.evidence import Search
from cohortsmith.rules.finding.formulas import find_formulas
from cohortsmith.rules.rows import Rows


def tied_by_formulas(
    units: Sequence[list[str]], wide: WideTable, known: Sequence[pl.Series]
) -> list[list[str]]:
    """The same columns, with any units that a formula ties made one."""
    owners = {name: position for position, unit in enumerate(units) for name in unit}
    series = {each.name: each for each in known} | {
        name: wide.rows.columns[name] for name in owners
    }
    columns, numbers = number_columns(series)
    rows = np.arange(len(wide.rows))
    for rule in find_formulas(Search(Rows(numbers, rows, 0 * rows), list(columns.values())), []):
        tied = {owners[name] for name in rule.columns if name in owners}
        owners = {name: min(tied) if own in tied else own for name, own in owners.items()}
    merged: dict[int, list[str]] = {}
    for name, owner in owners.items():
        merged.setdefault(owner, []).append(name)
    return list(merged.values())
