"""Columns that group another's values: an age group, or a responder flag."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from cohortsmith.rules.columns import RuleColumn
from cohortsmith.rules.evaluation import EXACTLY
from cohortsmith.rules.finding.evidence import Search, simplest_between
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call, joined, listed
from cohortsmith.rules.wording import shown
from cohortsmith.spec.expression import Name

_MOST_BINS = 20
_JUST_ABOVE = 100 * EXACTLY


def find_bins(search: Search) -> Iterator[Rule]:
    sources = [c for c in search.columns if c.is_quantity and search.count_values(c) > 2]
    sizes = {c.name: len(search.distinct[c.name][0]) for c in search.columns}
    targets = [c for c in search.columns if c.sort != "opaque" and 1 < sizes[c.name] <= _MOST_BINS]
    if not targets:
        return
    places = np.column_stack([search.distinct[c.name][1][search.head] for c in targets])
    most_changes = np.array([sizes[c.name] for c in targets])
    for source in sources:
        values = search.rows[source.name][search.head]
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        changes = np.count_nonzero(np.diff(places[order], axis=0), axis=0)
        for target in (targets[k] for k in np.flatnonzero(changes <= most_changes)):
            if rule := _bins(search, source, target, len(sources) * len(targets)):
                yield rule


def _bins(search: Search, source: RuleColumn, target: RuleColumn, candidates: int) -> Rule | None:
    values, (levels, places) = search.rows[source.name], search.distinct[target.name]
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    values, places = values[order], places[order]
    ends, counts = np.flatnonzero(np.diff(places)), np.unique(places, return_counts=True)[1]
    # One level may stand at both ends, as "abnormal" does.
    twice = len(ends) == len(counts) and places[0] == places[-1]
    if not (len(ends) == len(counts) - 1 > 0 or twice) or (values[ends] == values[ends + 1]).any():
        return None
    if search.count_values(source) <= len(ends) + 1:
        return None
    arrangements = gammaln(len(values) + 1) - gammaln(counts + 1).sum()
    sorted_ones = gammaln(len(counts) + 1) + twice * math.log(len(values))
    if not search.is_convincing(sorted_ones - arrangements, candidates):
        return None
    if source.levels is not None and not source.ordered:
        return None
    edges, words = zip(*(_edge(source, values[k], values[k + 1]) for k in ends), strict=True)
    held = levels[places[[0, *ends + 1]]]
    results = [
        None if math.isnan(each) else target.labels.get(each, each) for each in held.tolist()
    ]
    found = call("bins", Name(source.name), listed(edges), listed(results))
    test = joined("or", [call("missing", Name(source.name)), call("is", Name(target.name), found)])
    first, *later = ("blank" if math.isnan(each) else shown(target, each) for each in held)
    steps = "".join(f", then {level} {word}" for level, word in zip(later, words, strict=True))
    rule = Rule.of("bins", test, f"{target.name} follows from {source.name}: {first}{steps}.")
    rule.columns.reverse()
    return rule


def _edge(source: RuleColumn, below: float, above: float) -> tuple[float, str]:
    """The roundest number that parts two bins, so that it is no subject's own if it need not be."""
    edge = simplest_between(below, above) or 0.0
    if edge > below:
        return edge, f"from {shown(source, edge)}"
    return edge + _JUST_ABOVE, f"above {shown(source, edge)}"
