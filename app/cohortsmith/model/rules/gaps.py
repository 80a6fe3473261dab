"""Chooses the columns that are drawn as their gap from another.

A stay of days within years of admissions is far finer than a model of the two dates could draw.
"""

import math
from collections.abc import Sequence

import numpy as np

from cohortsmith.frengression.data.grid import UNROUNDED, Anchors, Grid
from cohortsmith.model.field import CohortField, Numbers
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.rules.columns import Coding
from cohortsmith.rules.finding.evidence import MOST_BROKEN
from cohortsmith.rules.plan import is_whole

_NARROW = 0.5  # of the column's own spread
# Of gaps that are about as narrow, one that is itself a column wins, so that it keeps its shape.
_FAVOUR = 0.8
_FEWEST = 10
_TAIL = 0.05


def choose_anchors(
    layout: CohortLayout,
    drawn: Sequence[str],
    values: Numbers,
    origins: Sequence[CohortField] = (),
    groups: Numbers | None = None,
) -> Anchors:
    """`values` has a column for each that is `drawn`, then for each of the `origins`.

    Spreads are taken within `groups` of rows, which the model is told apart.
    """
    fields, rules = [*layout.of(drawn), *origins], layout.rules.enforced
    ordered = {frozenset(rule.columns) for rule in rules if rule.kind == "order"}
    targets = {rule.target for rule in rules if rule.kind != "exclusion"}
    computed = {rule.target for rule in rules if is_whole(rule)}
    formulas = [rule.columns for rule in rules if rule.kind == "formula"]
    anchors = []
    for index, field in enumerate(fields[: len(drawn)]):
        held = ~np.isnan(values[:, index])
        if (
            field.role == "modifier"
            or field.levels
            or field.name in computed
            or held.sum() < _FEWEST
        ):
            continue
        earlier = [k for k in range(index) if fields[k].name not in targets]
        own, within = values[held, index], None if groups is None else groups[held]
        spreads = {
            k: _spread(own - values[held, k], within)
            for k in (*earlier, *range(len(drawn), len(fields)))
            if _are_comparable(field, fields[k], ordered)
        }
        narrow = [k for k in spreads if spreads[k] < _NARROW * _spread(own, within)]
        tied = {name for each in formulas if field.name in each for name in each}
        spreads |= {k: _FAVOUR * spreads[k] for k in narrow if fields[k].name in tied}
        if narrow:
            anchors.append((index, min(narrow, key=spreads.__getitem__), _grid(field, layout)))
    return tuple(anchors)


def _are_comparable(field: CohortField, other: CohortField, ordered: set[frozenset[str]]) -> bool:
    if other.levels or Coding(field).units_a_day != Coding(other).units_a_day:
        return False
    return field.type == other.type == "date" or frozenset((field.name, other.name)) in ordered


def _spread(values: Numbers, groups: Numbers | None) -> float:
    """Without the tails, where a few dates may lie years from the rest.

    NaN if over a few values are blank: an anchor must be there when its column is.
    """
    if (blank := np.isnan(values)).mean() > MOST_BROKEN:
        return math.nan
    values, groups = values[~blank], None if groups is None else groups[~blank]
    if groups is not None:
        places = np.unique(groups, return_inverse=True)[1]
        values = values - (np.bincount(places, values) / np.bincount(places))[places]
    return float(values.clip(*np.quantile(values, [_TAIL, 1 - _TAIL])).std())


def _grid(field: CohortField, layout: CohortLayout) -> Grid:
    facts = layout.rules.facts.get(field.name)
    decimals = facts.decimals if facts else 0
    return UNROUNDED if decimals is None else Grid(decimals, 1, 0)
