"""Looks for every kind of rule, and checks each against all the rows."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from cohortsmith.rules.columns import RuleColumn
from cohortsmith.rules.evaluation import broken
from cohortsmith.rules.finding.bins import find_bins
from cohortsmith.rules.finding.calendars import find_calendars
from cohortsmith.rules.finding.evidence import MOST_BROKEN, Search
from cohortsmith.rules.finding.exclusions import find_exclusions
from cohortsmith.rules.finding.follow_up import find_follow_up
from cohortsmith.rules.finding.formulas import find_formulas
from cohortsmith.rules.finding.lookups import find_lookups, find_twins, is_partial
from cohortsmith.rules.finding.orders import find_orders
from cohortsmith.rules.finding.visits import (
    find_baselines,
    find_trends,
    find_windows,
    with_first_values,
)
from cohortsmith.rules.rows import Rows
from cohortsmith.rules.rule import Rule

MOST_RULES = 1000
_MOST_ROWS = 10_000  # whole subjects' rows; more would only show rarer coincidences


def find_rules(
    rows: Rows,
    columns: Sequence[RuleColumn],
    visit: str | None,
    arms: Collection[str] = (),
    afterwards: Collection[str] = (),
) -> list[Rule]:
    """Those that compute a column come first. One that a few rows break is not `kept`.

    Formulas are sought within each level of the `arms` too. The subjects' columns that are
    made `afterwards` may be held to the visits that they had.
    """
    chosen = np.random.default_rng(0).random(rows.subjects.max() + 1) < _MOST_ROWS / len(rows)
    part = rows if chosen.all() else rows.keep(chosen[rows.subjects])
    varied = [c for c in columns if not np.isnan(part[c.name]).all()]
    search, rules = Search(part, sorted(varied, key=lambda c: c.rank), visit), []
    for rule in _candidates(search, arms, afterwards):
        if not (breaks := int(broken(rule.test, rows).sum())):
            rules.append(rule)
        elif breaks <= MOST_BROKEN * len(rows):
            cure = "Mend them, or declare it in `rules.keep`." if rule.expression else "Mend them."
            rules.append(rule.given_up(f"{breaks:,} real row(s) break it. {cure}"))
        if len(rules) == MOST_RULES:
            break
    return rules


def _candidates(
    search: Search, arms: Collection[str], afterwards: Collection[str]
) -> Iterator[Rule]:
    twins = list(find_twins(search))
    yield from twins
    whole, search = search, search.without(rule.columns[0] for rule in twins)
    numbers = {column.name for column in search.columns if column.sort == "number"}
    bins = list(find_bins(search))
    lookups = list(find_lookups(search, {frozenset(rule.columns) for rule in bins}))
    yield from (*bins, *lookups)
    baselines = list(find_baselines(search))
    yield from baselines
    levelled = [c for c in search.columns if c.name in arms]
    formulas = list(_formulas(with_first_values(search, baselines), whole, twins, levelled))
    tied = {frozenset(rule.columns) for rule in (*bins, *lookups)}
    groups: dict[str, set[str]] = {}
    for target, source in (rule.columns for rule in (*bins, *lookups)):
        groups.setdefault(source, {source}).add(target)
    # Columns that all follow from one keep their formula anyway.
    yield from (r for r in formulas if not any(g.issuperset(r.columns) for g in groups.values()))
    tied |= {frozenset(rule.columns) for rule in formulas if len(rule.columns) == 2}
    hot = [rule.columns for rule in formulas if rule.kind == "exclusion"]
    tied |= {frozenset((one, other)) for names in hot for one in names for other in names}
    yield from find_calendars(search)
    yield from (orders := [r for r in find_orders(search) if frozenset(r.columns) not in tied])
    of_the_visit = {r.columns[0] for r in (*bins, *lookups) if r.columns[1] == search.visit}
    days = [r.columns[1] for r in bins if r.columns[0] == search.visit and r.columns[1] in numbers]
    ends = [r.columns[0] for r in (*twins, *bins, *lookups) if r.columns[1] == search.visit]
    have = tied | {frozenset(rule.columns) for rule in orders}
    windows = find_windows(whole, days, list(dict.fromkeys(ends)))
    yield from (rule for rule in windows if frozenset(rule.columns) not in have)
    if any(column.name == search.visit for column in search.columns):
        yield from find_follow_up(search, [c for c in search.columns if c.name in afterwards])
    yield from find_trends(search.without(of_the_visit))
    tied |= {frozenset(rule.columns[:2]) for rule in baselines}
    yield from find_exclusions(search, tied, _roots([*bins, *lookups], search))


def _formulas(
    search: Search, whole: Search, twins: Sequence[Rule], arms: Sequence[RuleColumn]
) -> Iterator[Rule]:
    """The visit is no quantity, but a number that goes with it may be, as its target day is."""
    names = {rule.columns[0] for rule in twins if rule.columns[1] == search.visit}
    targets = [replace(c, rank=0) for c in whole.columns if c.name in names and c.sort == "number"]
    widened = Search(search.rows, [*targets, *search.columns], search.visit)
    return (rule for rule in find_formulas(widened, arms) if rule.columns[0] not in names)


def _roots(rules: Sequence[Rule], search: Search) -> dict[str, str]:
    """For each column that bins or lookups give in every row, the one that it comes down from."""
    sources: dict[str, str] = {}
    for rule in rules:
        target, source = rule.columns
        if not broken(rule.test, search.rows).any() and not is_partial(rule):
            while source in sources:
                source = sources[source]
            if source != target:
                sources.setdefault(target, source)
    for name, source in sources.items():
        while source in sources:
            source = sources[source]
        sources[name] = source
    return sources
