"""Columns that arithmetic gives from others, each up to its rounding."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, combinations, product

import numpy as np

from cohortsmith.rules.columns import Flags, Numbers, RuleColumn
from cohortsmith.rules.evaluation import EXACTLY, evaluate
from cohortsmith.rules.finding import equations
from cohortsmith.rules.finding.evidence import MOST_BROKEN, Search
from cohortsmith.rules.finding.lookups import MOST_LISTED
from cohortsmith.rules.finding.supports import search_supports
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call, constant, joined, split_key
from cohortsmith.rules.wording import shown, written
from cohortsmith.spec.expression import Name, Node

_MOST_SEARCHED = 2000  # rows
_MOST_ARMS = 8
_EXACT = 1e-6
_FIRST_LOOK = 24  # rows
_FEWEST_IN_AN_ARM = 20
_MOST_RESULTS = 4  # of a long sum, only the likeliest few columns are tried as its total
_WIDEST = 0.25  # of the result's spread: with more tolerance, any close correlation would pass


def find_formulas(search: Search, arms: Sequence[RuleColumn]) -> Iterator[Rule]:
    """Those that hold throughout, and then those that hold in one level of any of the `arms`."""
    finder = _Finder(search, np.ones(len(search.rows), np.bool_))
    yield from finder.run()
    rest = search.without([*finder.found, *(arm.name for arm in arms)])
    for arm in arms:
        values = search.rows[arm.name]
        levels = np.unique(values[~np.isnan(values)])
        for level in levels.tolist() if len(levels) <= _MOST_ARMS else ():
            if search.rows.count_subjects(values == level) < _FEWEST_IN_AN_ARM:
                continue
            elsewhere = call("!=", Name(arm.name), constant(arm.labels.get(level, level)))
            for rule in _Finder(rest, values == level).run():
                text = f"Where {arm.name} is {shown(arm, level)}, {rule.text}"
                found = Rule.of(rule.kind, joined("or", [elsewhere, rule.test]), text)
                found.columns = [*rule.columns, arm.name]
                yield found


@dataclass
class _Finder:
    """`found` has each result's best formula, after how many rows break it.

    `tied` has the sets of columns that have already given a formula.
    """

    search: Search
    among: Flags
    found: dict[str, tuple[float, Rule]] = field(default_factory=dict)
    tied: set[frozenset[str]] = field(default_factory=set)

    def run(self) -> list[Rule]:
        numeric = [c for c in self.search.columns if c.is_quantity and c.name != self.search.visit]
        if len(numeric) < 2:
            return []
        rows = np.random.default_rng(0).permutation(np.flatnonzero(self.among))[:_MOST_SEARCHED]
        table = self.search.matrix(numeric, rows)
        search_supports(table, lambda found: self._confirm(numeric, found, None))
        # A change in percent, or as a share, is a ratio less 100 or 1.
        shifted = [
            (k, shift)
            for k, column in enumerate(numeric)
            if column.sort == "number" and self.search.count_values(column) > 2
            for shift in _shifts(self.search.rows[column.name])
        ]
        if len(shifted) > 1:
            columns, shifts = [numeric[k] for k, _ in shifted], [shift for _, shift in shifted]
            sizes = abs(table[:, [k for k, _ in shifted]] + shifts)
            logarithms = np.log(np.where(sizes > 0, sizes, np.nan))
            search_supports(logarithms, lambda found: self._confirm(columns, found, shifts))
        self._find_distances(numeric, table)
        return [rule for _, rule in self.found.values()]

    def _find_distances(self, numeric: Sequence[RuleColumn], table: Numbers) -> None:
        """How far one number is from another, as a visit's day is from its target."""
        for place, result in enumerate(numeric):
            own = table[:, place]
            head = table[np.flatnonzero(own > 0)[:_FIRST_LOOK]]
            is_taken = result.name in self.found or split_key(result.name)[1]
            if is_taken or (own < 0).any() or len(head) < _FIRST_LOOK:
                continue
            first, second = np.nonzero(np.isclose(head[0] - head[0, :, None], head[0, place]))
            distances = abs(head[:, first] - head[:, second])
            for pair in np.flatnonzero(np.isclose(distances, head[:, [place]]).all(0)):
                chosen = [result, *(numeric[k] for k in sorted((first[pair], second[pair])))]
                term = call("abs", call("-", *(Name(each.name) for each in chosen[:0:-1])))
                rows = self.search.matrix(chosen, self.among)
                rows = rows[~np.isnan(rows).any(1)]
                # With one sign throughout, it is a plain difference.
                is_signed = np.ptp(np.sign(rows[:, 1] - rows[:, 2])) == 2
                if (
                    is_signed
                    and result not in chosen[1:]
                    and (found := self._rule(chosen, rows, 0, term, loose=False))
                ):
                    self.found.setdefault(result.name, found)

    def _confirm(
        self, columns: Sequence[RuleColumn], support: list[int], shifts: Sequence[float] | None
    ) -> int | None:
        """`shifts` are given for a product. Returns the position of an unbroken one's result."""
        chosen = [columns[k] for k in support]
        names = frozenset(column.name for column in chosen)
        if len(names) < len(chosen) or names in self.tied:
            return None
        table = self.search.matrix(chosen, self.among)
        blanks, table = np.isnan(table).sum(0), table[~np.isnan(table).any(1)]
        own = None if shifts is None else [shifts[k] for k in support]
        to_beat = [self.found.get(column.name, (math.inf,))[0] for column in chosen]
        places = [k for k in _likely_results(chosen, table, blanks) if to_beat[k] > 0]
        terms = [
            (place, term)
            for place in places[:_MOST_RESULTS]
            for term in _terms(chosen, table[:_MOST_SEARCHED], place, own)
        ]
        best: tuple[float, int, Rule | None] = (math.inf, 0, None)
        # If the inputs were rounded afterwards, the result is the one recorded most finely.
        coarseness = [
            c.tolerance / max(s, EXACTLY) for c, s in zip(chosen, table.std(0), strict=True)
        ]
        finest = sorted(terms, key=lambda each: coarseness[each[0]])
        for loose, (place, term) in chain(product([False], terms), product([True], finest)):
            found = self._rule(chosen, table, place, term, loose=loose)
            if found and found[0] < min(best[0], to_beat[place]):
                best = (found[0], place, found[1])
            if best[0] == 0:
                break
        breaks, place, rule = best
        if rule is None:
            return None
        self.tied.add(names)
        self.found[chosen[place].name] = breaks, rule
        return None if breaks else support[place]

    def _rule(
        self, chosen: list[RuleColumn], table: Numbers, place: int, term: Node, *, loose: bool
    ) -> tuple[int, Rule] | None:
        """With how many rows break it. If `loose`, the inputs were rounded after the result."""
        result, scope = chosen[place], {c.name: table[:, k] for k, c in enumerate(chosen)}
        own, values = scope[result.name], evaluate(term, scope)
        allowed = np.full(len(own), result.tolerance + EXACTLY)
        for column in chosen if loose else ():
            if column.sort == "number" and self.search.count_values(column) > MOST_LISTED:
                moved = evaluate(term, scope | {column.name: scope[column.name] + column.tolerance})
                allowed += 1.02 * abs(moved - values)
        defined = np.isfinite(values) & np.isfinite(allowed)
        own, values, allowed = own[defined], values[defined], allowed[defined]
        agrees = abs(own - values) <= allowed
        if (breaks := int((~agrees).sum())) > MOST_BROKEN * len(own) or not len(own):
            return None
        tolerance = max(result.tolerance, missed := float(abs(own - values)[agrees].max()))
        if missed > _EXACT and self.search.count_values(result) <= 2:
            return None  # any line that parts a flag's two values would round to them
        if loose and tolerance > _WIDEST * own.std():
            return None
        by_chance = abs(np.random.default_rng(0).permutation(own) - values) <= tolerance + EXACTLY
        free = max(0, len(own) - 2 * len(chosen))  # each slope can be made to fit some rows
        log_chance = free * math.log((by_chance.sum() + 1) / (len(own) + 1))
        candidates = math.comb(len(self.search.columns), min(len(chosen), 4)) * 10
        if not self.search.is_convincing(log_chance, candidates, breaks):
            return None
        return breaks, _formula(result, chosen, term, tolerance, is_exact=missed <= _EXACT)


def _shifts(values: Numbers) -> list[float]:
    least = np.nanmin(values)
    return [0.0] + ([1.0] if -1 < least < 0 else [100.0] if -100 < least < 0 else [])


def _likely_results(chosen: list[RuleColumn], table: Numbers, blanks: Numbers) -> list[int]:
    """One that is no date, is a total, is missing more often, is made later, or stands last."""
    largest = int(table.mean(0).argmax()) if len(chosen) > 3 else None

    def likelihood(k: int) -> tuple[object, ...]:
        return chosen[k].sort != "date", k == largest, blanks[k], chosen[k].rank, k

    own = [k for k, column in enumerate(chosen) if not split_key(column.name)[1]]
    return sorted(own, key=likelihood, reverse=True)


def _terms(
    chosen: list[RuleColumn], table: Numbers, place: int, shifts: Sequence[float] | None
) -> Iterator[Node]:
    result, inputs = chosen[place], chosen[:place] + chosen[place + 1 :]
    own, rest, names = table[:, place], np.delete(table, place, 1), [c.name for c in inputs]
    if shifts is None:
        if result.sort == "number" and [c.sort for c in inputs] == ["date", "date"]:
            rises = np.cov(own, rest[:, 1] - rest[:, 0])[0, 1] > 0
            yield from equations.from_dates(inputs[0], inputs[1], rises)
        yield from equations.sums(own, rest, names, result.tolerance)
    elif sum(map(bool, shifts)) == bool(shift := shifts[place]):
        for term in equations.products(own + shift, rest, names, result.tolerance):
            yield call("-", term, shift) if shift else term


def _formula(
    result: RuleColumn, chosen: list[RuleColumn], term: Node, tolerance: float, *, is_exact: bool
) -> Rule:
    test: Node = call("near", Name(result.name), term, tolerance)
    if all(set(column.labels) == {0, 1} for column in chosen):
        ones = dict(zip([column.name for column in chosen], np.eye(len(chosen)), strict=True))
        if (evaluate(term, ones) == ones[result.name]).all():
            return _one_hot(list(ones), result.name, test)
    rounding = "" if is_exact or not result.step else f", rounded to {result.step:g}"
    return Rule.of("formula", test, f"{result.name} is {written(term)}{rounding}.")


def _one_hot(names: list[str], result: str, total: Node) -> Rule:
    """With each pair spelt out, so that a second 1 is caught as soon as it is drawn."""
    drawn = [call("==", Name(name), 0) for name in names if name != result]
    pairs = [call("or", *pair) for pair in combinations(drawn, 2)]
    rule = Rule.of("exclusion", total, f"Exactly one of {', '.join(names)} is 1.")
    rule.test = joined("and", [total, *pairs])
    return rule
