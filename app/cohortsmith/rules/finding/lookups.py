"""Columns that one other column determines: copies, codes and their labels, a site's country."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from cohortsmith.rules.columns import FEWEST_SHARING, Flags, Positions, RuleColumn
from cohortsmith.rules.finding.evidence import MOST_BROKEN, Search
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call, constant, joined, listed, parts_of
from cohortsmith.rules.wording import expression_of
from cohortsmith.spec.base import Level
from cohortsmith.spec.expression import Name, Node

MOST_KEYS = 100
MOST_LISTED = 12  # a fit keeps so few numbers as they are, as it keeps levels


def find_twins(search: Search) -> Iterator[Rule]:
    """Columns that say the same. Each is a rule on the first of them to be made."""
    firsts: dict[bytes, RuleColumn] = {}
    for column in search.columns:
        values, places = search.distinct[column.name]
        if column.sort == "opaque" or len(values) < 2:
            continue
        if _is_listed(search, column):
            order = np.argsort(np.unique(places, return_index=True)[1])
            pattern = np.argsort(order)[places].tobytes()
        else:
            pattern = column.sort.encode() + search.rows[column.name].tobytes()
        if (first := firsts.setdefault(pattern, column)) is column:
            continue
        if not _is_listed(search, column):
            if search.is_convincing(_log_chance(search, None, column), len(search.columns) ** 2):
                test = call("is", Name(column.name), Name(first.name))
                yield Rule.of("formula", test, f"{column.name} is a copy of {first.name}.")
        elif rule := _lookup(search, first, column, len(search.columns) ** 2 / 2, are_twins=True):
            yield rule


def find_lookups(search: Search, binned: set[frozenset[str]]) -> Iterator[Rule]:
    """`binned` are the pairs that bins explain, which serve unseen values too."""
    few = [
        column
        for column in search.columns
        if column.sort != "opaque" and 1 < len(search.distinct[column.name][0]) <= MOST_KEYS + 1
    ]
    if len(few) < 2:
        return
    places = np.column_stack([search.distinct[column.name][1][search.head] for column in few])
    explained = set(binned)
    for position, source in enumerate(few):
        order = np.argsort(places[:, position], kind="stable")
        same = np.diff(places[order, position]) == 0
        changes = (np.diff(places[order], axis=0)[same] != 0).sum(0)
        for target in (few[k] for k in np.flatnonzero(changes <= 4 * MOST_BROKEN * len(places))):
            if target is source or frozenset((source.name, target.name)) in explained:
                continue
            if rule := _lookup(search, source, target, len(few) ** 2, are_twins=False):
                explained |= {frozenset(rule.columns)} if is_partial(rule) else set()
                yield rule


def _is_listed(search: Search, column: RuleColumn) -> bool:
    return column.levels is not None or search.count_values(column) <= MOST_LISTED


def _log_chance(search: Search, keys: Positions | None, target: RuleColumn) -> float:
    """That the rows of each key agree. Without keys, that each row has a given value."""
    places = search.distinct[target.name][1]
    log_shares = np.log(np.bincount(places) / len(places))
    if keys is None:
        return float(len(places) * logsumexp(2 * log_shares))
    return float(logsumexp(np.outer(np.bincount(keys), log_shares), axis=1).sum())


def _lookup(
    search: Search, source: RuleColumn, target: RuleColumn, candidates: float, *, are_twins: bool
) -> Rule | None:
    (keys, of_rows), (values, places) = (search.distinct[c.name] for c in (source, target))
    counts = np.bincount(of_rows * len(values) + places, minlength=len(keys) * len(values))
    usual = counts.reshape(len(keys), -1).argmax(1)
    breaks = int(np.count_nonzero(usual[of_rows] != places))
    # If only a blank key gives another value, that is an exclusion.
    if len(set(usual[~np.isnan(keys)])) < 2 or (
        breaks and len(keys) == len(values) and source.rank > target.rank
    ):
        return None
    if not search.is_convincing(_log_chance(search, of_rows, target), candidates, breaks):
        return None
    covered = _may_be_kept(search, source, target, are_twins=are_twins and not breaks)
    if len(set(usual[covered])) < 2 or 2 * covered[of_rows].sum() < len(of_rows):
        return None
    entries = [
        (_level(source, keys[k]), _level(target, values[usual[k]])) for k in np.flatnonzero(covered)
    ]
    found = call("lookup", Name(source.name), *map(listed, zip(*entries, strict=True)))
    test: Node = call("is", Name(target.name), found)
    text = f"Each {source.name} has one {target.name}"
    if are_twins:
        text = f"{target.name} and {source.name} go together, one for one"
    if not covered.all() or not _is_listed(search, source):
        known = (constant(level) for level, _ in entries if level is not None)
        test = joined("or", [call("not in", Name(source.name), *known), test])
        text += f", among the values that {FEWEST_SHARING} or more subjects share"
    rule = Rule.of("lookup", test, f"{text}.")
    rule.columns = [target.name, source.name]
    if breaks:
        common = search.sharing(source)[covered] >= FEWEST_SHARING
        shown = [entry for entry, is_common in zip(entries, common, strict=True) if is_common]
        rule.expression = _as_conditions(source.name, target.name, shown)
    return rule


def _may_be_kept(
    search: Search, source: RuleColumn, target: RuleColumn, *, are_twins: bool
) -> Flags:
    """A rare key's entry only pairs levels that a fit keeps anyway, among mostly common keys."""
    sharing = search.sharing(source)
    common = sharing >= FEWEST_SHARING
    is_usual = are_twins or 2 * sharing[common].sum() >= sharing.sum()
    return common | (is_usual and _is_listed(search, source) and _is_listed(search, target))


def _level(column: RuleColumn, number: float) -> Level | None:
    return None if math.isnan(number) else column.labels.get(number, float(number))


def _as_conditions(
    source: str, target: str, entries: list[tuple[Level | None, Level | None]]
) -> str | None:
    clauses = [
        call(
            "or",
            call("!=", Name(source), constant(level)),
            call("missing", Name(target))
            if value is None
            else call("==", Name(target), constant(value)),
        )
        for level, value in entries
        if level is not None
    ]
    return expression_of(joined("and", clauses)) if clauses else None


def is_partial(rule: Rule) -> bool:
    """Whether it is a lookup that leaves out some keys."""
    return rule.kind == "lookup" and len(parts_of("or", rule.test)) > 1
