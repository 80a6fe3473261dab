"""Pairs of which one is never above the other: a start and a stop, a part and its whole."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from cohortsmith.rules.columns import Flags, Numbers, RuleColumn
from cohortsmith.rules.evaluation import EXACTLY
from cohortsmith.rules.finding.evidence import MOST_BROKEN, Search
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call
from cohortsmith.spec.expression import Name

_FEWEST_PAIRS = 10
_FIRST_LOOK = 64  # rows
# Of the rows that chance would put out of order: with more, they are no typing errors.
_MOST_OF_EXPECTED = 0.05


def comparable(search: Search, sort: str) -> list[RuleColumn]:
    return [
        column
        for column in search.columns
        if column.sort == sort and column.name != search.visit and search.count_values(column) > 2
        if column.levels is None or column.ordered
    ]


def find_orders(search: Search) -> Iterator[Rule]:
    for sort in ("date", "number"):
        if len(columns := comparable(search, sort)) < 2:
            continue
        below = _possible(search.matrix(columns, search.head))
        found, complete = {}, [not column.nullable for column in columns]
        holds = np.zeros_like(below)
        # The nearest first, so that an order which two others imply is never worked out.
        for low, high in sorted(np.argwhere(below).tolist(), key=lambda p: abs(p[0] - p[1])):
            earlier = slice(max(low, high))
            if (holds[low, earlier] & holds[earlier, high] & complete[earlier]).any():
                holds[low, high] = True
            elif order := _order(search, columns[low], columns[high], len(columns) ** 2):
                found[low, high], holds[low, high] = order
        yield from found.values()


def _possible(head: Numbers) -> Flags:
    """[low, high]: in order in nearly all of these rows, though the columns' ranges overlap."""
    above = np.zeros((head.shape[1],) * 2, np.int16)
    for row in head[:_FIRST_LOOK]:
        above += row[:, None] > row + EXACTLY
    least, most = np.fmin.reduce(head), np.fmax.reduce(head)
    apart = most[:, None] < least
    np.fill_diagonal(apart, True)
    return np.asarray((above <= 1 + 2 * MOST_BROKEN * _FIRST_LOOK) & ~apart)


def _order(
    search: Search, low: RuleColumn, high: RuleColumn, candidates: int
) -> tuple[Rule, bool] | None:
    """The rule, and whether every row keeps it."""
    first, second = search.rows[low.name], search.rows[high.name]
    both = ~np.isnan(first + second)
    first, second = first[both], second[both]
    gaps = second - first
    breaks = int(np.count_nonzero(gaps < -EXACTLY))
    if len(gaps) < _FEWEST_PAIRS or breaks > MOST_BROKEN * len(gaps) or not (gaps > EXACTLY).any():
        return None
    share = 1 - np.searchsorted(np.sort(first), second + EXACTLY).mean() / len(gaps)
    if low.sort == "number":
        share = min(share, _share_of_a_smooth_gap(first, second))
    if breaks > _MOST_OF_EXPECTED * share * len(gaps):
        return None
    if not search.is_convincing(len(gaps) * math.log1p(-min(share, 0.5)), candidates, breaks):
        return None
    is_strict = not (abs(gaps) <= EXACTLY).any()
    words = {
        "date": ("is never after", "is always before"),
        "number": ("is at most", "is less than"),
    }[low.sort][is_strict]
    test = call("<" if is_strict else "<=", Name(low.name), Name(high.name))
    return Rule.of("order", test, f"{low.name} {words} {high.name}."), not breaks


def _share_of_a_smooth_gap(low: Numbers, high: Numbers) -> float:
    """How many would be out of order if the gap merely tailed off, as between related measures."""
    gaps = [high - low]
    if (least := min(low.min(), high.min())) >= 0:
        offset = 0 if least else high[high > 0].min()
        gaps.append(np.log(high + offset) - np.log(low + offset))
    return min(float(ndtr(-gap.mean() / max(gap.std(), EXACTLY))) for gap in gaps)
