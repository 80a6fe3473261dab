"""Orders a table's columns for drawing: totals before their items, and those in one group.

A score's course is modelled better than the sum of its items' courses would be.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cohortsmith.model.trial.computed import number_columns
from cohortsmith.model.trial.grouping import in_groups
from cohortsmith.model.trial.unstacking import WideTable
from cohortsmith.rules.finding.evidence import Search
from cohortsmith.rules.finding.formulas import find_formulas
from cohortsmith.rules.rows import Rows
from cohortsmith.rules.totals import as_total


def totals_first(
    units: Sequence[list[str]], wide: WideTable, known: Sequence[pl.Series]
) -> tuple[list[list[str]], dict[str, str]]:
    """The groups, none of which parts a unit or a formula's inputs; and each item's total."""
    owners = {name: position for position, unit in enumerate(units) for name in unit}
    own = {name: wide.rows.columns[name] for name in owners}
    columns, numbers = number_columns({each.name: each for each in known} | own)
    rows = np.arange(len(wide.rows))
    rules = list(find_formulas(Search(Rows(numbers, rows, 0 * rows), list(columns.values())), []))
    totals = [t for r in rules if r.kept and (t := as_total(r, owners.keys() - r.columns[:1]))]
    of_items = {part: total.name for total in totals for part in total.parts}
    early = {owners[total.name] for total in totals if total.name in owners}
    for rule in rules:
        tied = {owners[name] for name in rule.columns if name in owners}
        if any(rule is total.rule for total in totals):
            tied -= early
        early |= {min(tied)} if tied & early else set()
        owners = {name: min(tied) if each in tied else each for name, each in owners.items()}
    merged: dict[int, list[str]] = {}
    for name, owner in owners.items():
        merged.setdefault(owner, []).append(name)
    parts = (
        [names for k, names in merged.items() if (k in early) == is_early]
        for is_early in (True, False)
    )
    return [group for part in parts for group in in_groups(part)], of_items
