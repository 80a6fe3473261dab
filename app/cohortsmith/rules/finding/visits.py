"""Rules over a subject's visits: never falling, absorbing states, and baseline values."""

import math
from collections.abc import Collection, Iterator
from itertools import product

import numpy as np

from cohortsmith.rules.columns import Flags, RuleColumn
from cohortsmith.rules.evaluation import EXACTLY
from cohortsmith.rules.finding.evidence import Search
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import FIRST, call, constant, key, present
from cohortsmith.rules.wording import shown
from cohortsmith.spec.expression import Name

_WORDS = {">": "always rises", ">=": "never falls", "<": "always falls", "<=": "never rises"}


def find_trends(search: Search) -> Iterator[Rule]:
    varying = [c for c in search.columns if c.varies and c.name != search.visit]

    def one_way(forth: Flags, back: Flags) -> bool:
        """Were there no rule, a subject's first change would as likely go either way."""
        breaks, changed = int(back.sum()), search.rows.count_subjects(forth)
        chance = changed * math.log(0.5) / search.weight
        return 20 * breaks <= forth.sum() and search.is_convincing(chance, 2 * len(varying), breaks)

    for column in varying:
        name, before = Name(column.name), Name(key(column.name, 1))
        now, last = search.rows[name.name], search.rows[before.name]
        if search.count_values(column) == 1:
            began = ~np.isnan(now) & np.isnan(last) & ~search.rows.is_first
            ended = np.isnan(now) & ~np.isnan(last)
            if one_way(began, ended) and one_way(~np.isnan(last), ended):
                test = call("or", call("missing", before), present(name))
                yield Rule.of("over visits", test, f"Once {column.name} is given, it stays so.")
        elif column.is_quantity and (
            column.levels is None or column.ordered or len(column.levels) == 2
        ):
            up, down, ties = now - last > EXACTLY, now - last < -EXACTLY, abs(now - last) <= EXACTLY
            for sign, forth, back in ((">", up, down), ("<", down, up)):
                if one_way(forth, back):
                    order = sign + "=" * bool(ties.any())
                    text = f"{column.name} {_WORDS[order]} from one visit to the next."
                    yield Rule.of("over visits", call(order, name, before), text)
        else:
            for number, level in column.labels.items():
                entered = (now == number) & (last != number) & ~np.isnan(last)
                left, stayed = (last == number) & (now != number) & ~np.isnan(now), last == number
                if one_way(entered, left) and one_way(stayed, left):
                    test = call(
                        "or", call("!=", before, constant(level)), call("==", name, constant(level))
                    )
                    text = f"Once {column.name} is {shown(column, number)}, it stays so."
                    yield Rule.of("over visits", test, text)


def find_baselines(search: Search) -> Iterator[Rule]:
    """A column that holds another's value at one visit."""
    rows, by_name = search.rows, {column.name: column for column in search.columns}
    if search.visit not in by_name:
        return
    visit = by_name[search.visit]
    fixed = [c for c in search.columns if not c.varies and c.sort != "opaque"]
    varying = [c for c in search.columns if c.varies and c.sort != "opaque" and c is not visit]
    # A baseline is among the first visits.
    for position in range(min(3, rows.visits.max()) if fixed else 0):
        at = rows.visits == position
        table, moment = search.matrix(fixed, at), float(rows[visit.name][at][0])
        elsewhere = call("!=", Name(visit.name), constant(visit.labels.get(moment, moment)))
        for column in varying:
            values = rows[column.name][at]
            gaps = abs(table - values[:, None])
            breaks, same = (gaps > EXACTLY).sum(0), (gaps <= EXACTLY).sum(0)
            for k in np.flatnonzero((100 * breaks <= same) & (same > 0)):
                counts = np.unique(values[gaps[:, k] <= EXACTLY], return_counts=True)[1]
                chance = same[k] * math.log(np.square(counts / counts.sum()).sum()) / search.weight
                if search.is_convincing(chance, 3 * len(fixed) * len(varying), breaks[k]):
                    name = fixed[k].name
                    equal = call("near", Name(name), Name(column.name), 0)
                    text = f"{name} is {column.name} at {visit.name} {shown(visit, moment)}."
                    rule = Rule.of("over visits", call("or", elsewhere, equal), text)
                    rule.columns = [name, column.name, visit.name]
                    yield rule


def with_first_values(search: Search, baselines: list[Rule]) -> Search:
    """Adds first values as columns, from which a change may be computed.

    One is not needed where a baseline column holds it already, and is made no later.
    """
    by_name = {column.name: column for column in search.columns}
    pairs = [(by_name[rule.columns[0]], by_name[rule.columns[1]]) for rule in baselines]
    held = {column.name for base, column in pairs if base.rank <= column.rank}
    firsts: list[RuleColumn] = [
        column.like(key(column.name, FIRST), nullable=True)
        for column in search.columns
        if column.varies and column.is_quantity and column.levels is None
        if column.name not in held and column.name != search.visit
    ]
    late = [base.name for base, column in pairs if column.name not in held]
    return Search(search.rows, [*firsts, *search.without(late).columns], search.visit)


def find_windows(
    search: Search, binned: Collection[str], of_the_visit: Collection[str]
) -> Iterator[Rule]:
    """The ends of each visit's window, for a column that the visit follows from, as its day.

    Every row of the next visit lies beyond an end, so it is a limit and no mere typical value.
    """
    rows, by_name = search.rows, {column.name: column for column in search.columns}
    ends = [by_name[name] for name in of_the_visit if by_name[name].sort == "number"]
    for name, end in product(binned, ends):
        own, limits = rows.spread(rows[name]), np.fmax.reduce(rows.spread(rows[end.name]), 1)
        least, most = np.fmin.reduce(own, 1), np.fmax.reduce(own, 1)
        for sign, near, far in ((1, least, np.roll(most, 1)), (-1, most, np.roll(least, -1))):
            far[0 if sign > 0 else -1] = np.nan
            parts = sign * (limits - far) >= 0
            if (
                parts.any()
                and not ((sign * (near - limits) < 0) | (sign * (limits - far) < 0)).any()
            ):
                low, high = (end.name, name)[::sign]
                yield Rule.of(
                    "order", call("<=", Name(low), Name(high)), f"{low} is at most {high}."
                )
