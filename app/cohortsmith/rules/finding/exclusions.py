"""Things that never happen together: skip logic, nested flags, no dose on placebo."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np
from scipy.special import gammaln

from cohortsmith.rules.columns import FEWEST_SHARING, Flags, Numbers, RuleColumn
from cohortsmith.rules.evaluation import EXACTLY
from cohortsmith.rules.finding.evidence import Search
from cohortsmith.rules.finding.lookups import MOST_LISTED
from cohortsmith.rules.finding.orders import comparable
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call, constant, joined, negated, present
from cohortsmith.rules.wording import shown
from cohortsmith.spec.expression import Name, Node

# Strongly related levels leave a cell empty far more often than independent ones would.
_BETWEEN_LEVELS = math.exp(10)
_MOST_OF_EXPECTED, _MOST_BREAKS = 0.02, 5
_MOST_SENTENCES = 3
_MOST_STATES = 3000  # bounds the table of pairs


@dataclass(frozen=True)
class State:
    """Something that may be true of one column in a row."""

    column: RuleColumn
    kind: Literal["is", "is not", "blank", "present"]
    rows: Flags
    value: float = 0.0

    @property
    def of_presence(self) -> bool:
        return self.kind in ("blank", "present")

    @property
    def test(self) -> Node:
        name = Name(self.column.name)
        if self.of_presence:
            return call("missing", name) if self.kind == "blank" else present(name)
        level = constant(self.column.labels.get(self.value, self.value))
        return call("==" if self.kind == "is" else "!=", name, level)

    def words(self, *, holds: bool) -> str:
        if self.of_presence:
            return (
                f"{self.column.name} is {'blank' if holds == (self.kind == 'blank') else 'given'}"
            )
        verb = "is" if holds == (self.kind == "is") else "is not"
        return f"{self.column.name} {verb} {shown(self.column, self.value)}"


def find_exclusions(
    search: Search, tied: set[frozenset[str]], roots: Mapping[str, str]
) -> Iterator[Rule]:
    """Other rules explain the `tied` pairs. `roots` has the column that each follows from."""
    states, blank_with = list[State](), dict[bytes, RuleColumn]()
    for column in search.columns:
        blank = np.isnan(search.rows[column.name])
        first = blank_with.setdefault(blank.tobytes(), column)
        states += _states(search, column, blank, with_presence=first is column)
        if first is not column and blank.any() and (rule := _together(search, first, column, tied)):
            yield rule
    states = states[:_MOST_STATES]
    if len(states) > 1:
        yield from _empty_cells(search, states, tied, roots)
        yield from (r for r in _copies(search, states) if frozenset(r.columns[:2]) not in tied)


def _states(
    search: Search, column: RuleColumn, blank: Flags, *, with_presence: bool
) -> list[State]:
    found, (values, places) = list[State](), search.distinct[column.name]
    if blank.any() and with_presence:
        found += [State(column, "blank", blank), State(column, "present", ~blank)]
    count = search.count_values(column)
    is_listed = column.levels is not None or (count <= MOST_LISTED and column.sort == "number")
    wanted = ~np.isnan(values) if is_listed else (values == 0) & (column.sort == "number")
    for place in np.flatnonzero(wanted) if count > 1 else ():
        found.append(State(column, "is", places == place, float(values[place])))
        if count > 2:
            found.append(State(column, "is not", (places != place) & ~blank, float(values[place])))
    return [each for each in found if search.rows.count_subjects(each.rows) >= FEWEST_SHARING]


def _log_chance_of_none(first: Numbers, second: Numbers, rows: Numbers) -> Numbers:
    """That two random sets of these sizes, among so many rows, have no row in common."""
    left = np.maximum(rows - first - second, 0)
    ways = gammaln(rows - first + 1) + gammaln(rows - second + 1)
    return np.asarray(ways - gammaln(left + 1) - gammaln(rows + 1))


def _together(
    search: Search, first: RuleColumn, second: RuleColumn, tied: set[frozenset[str]]
) -> Rule | None:
    rows, blanks = np.array([len(search.rows), np.isnan(search.rows[first.name]).sum()], float)
    chance = float(_log_chance_of_none(blanks, rows - blanks, rows))
    if frozenset((first.name, second.name)) in tied:
        return None
    if not search.is_convincing(chance, len(search.columns) ** 2):
        return None
    one, other = (call("missing", Name(column.name)) for column in (first, second))
    test = call("and", call("or", negated(one), other), call("or", one, negated(other)))
    return Rule.of("exclusion", test, f"{second.name} is blank just when {first.name} is.")


def _empty_cells(
    search: Search, states: list[State], tied: set[frozenset[str]], roots: Mapping[str, str]
) -> Iterator[Rule]:
    true = np.stack([state.rows for state in states]).astype(np.float32)
    both, sizes = true @ true.T, true.sum(1)
    # An upper bound on what chance would give, which spares nearly all pairs a closer look.
    hopeful = np.triu((both <= _MOST_BREAKS) & (np.minimum.outer(sizes, sizes) > 2 * both), 1)
    hopeful &= (both == 0) | (both <= _MOST_OF_EXPECTED * np.outer(sizes, sizes) / len(search.rows))
    owners = np.unique([state.column.name for state in states], return_inverse=True)[1]
    first, second = np.nonzero(hopeful & (owners[:, None] != owners))
    blanks = {s.column.name: np.isnan(search.rows[s.column.name]) for s in states}
    known = np.stack([~blanks[name] for name in sorted(blanks)] + [np.ones(len(search.rows))])
    known = known.astype(np.float32)
    of = np.where([state.of_presence for state in states], len(blanks), owners)
    within, overlap = true @ known.T, known @ known.T
    counts = within[first, of[second]], within[second, of[first]], overlap[of[first], of[second]]
    chances = _log_chance_of_none(*(each.astype(float) for each in counts))
    cells: dict[tuple[frozenset[str], bool], list[tuple[State, State]]] = defaultdict(list)
    accepted: dict[frozenset[str], list[tuple[State, State]]] = defaultdict(list)
    for k in np.argsort(chances, kind="stable"):
        if not search.is_convincing(chances[k], len(states) ** 2 / 2):
            break
        one, other, breaks = states[first[k]], states[second[k]], int(both[first[k], second[k]])
        pair = frozenset((one.column.name, other.column.name))
        candidates = len(states) ** 2 / 2
        if not (one.of_presence or other.of_presence):
            candidates *= _BETWEEN_LEVELS
        sources = frozenset(roots.get(name, name) for name in pair)
        if pair in tied or len(sources) == 1 or _are_grades(search, one, other):
            continue
        is_implied = any(
            not (one.rows & ~a.rows).any() and not (other.rows & ~b.rows).any()
            for cell in accepted[sources]
            for a, b in (cell, cell[::-1])
            if roots.get(a.column.name, a.column.name)
            == roots.get(one.column.name, one.column.name)
        )
        if not is_implied and search.is_convincing(chances[k], candidates, breaks):
            cells[pair, breaks > 0].append((one, other))
            accepted[sources] += [(one, other)] * (not breaks)
    return (_exclusion(found) for found in cells.values() if found)


def _are_grades(search: Search, *states: State) -> bool:
    """The far corners of two related scales are rare, but not impossible."""
    return all(
        each.kind == "is"
        and (each.column.is_quantity or each.column.ordered)
        and search.count_values(each.column) > 2
        for each in states
    )


def _exclusion(cells: list[tuple[State, State]]) -> Rule:
    sentences = []
    for cell in cells:
        # "Where a is 1, b is blank" reads better than "where b is given, a is not 1".
        cause, effect = sorted(cell, key=lambda state: state.kind in ("is not", "present"))
        sentences.append(f"Where {cause.words(holds=True)}, {effect.words(holds=False)}.")
    if (more := len(sentences) - _MOST_SENTENCES) > 0:
        sentences[_MOST_SENTENCES:] = [f"{more} more such pairs never occur."]
    clauses = (call("or", negated(one.test), negated(other.test)) for one, other in cells)
    return Rule.of("exclusion", joined("and", clauses), " ".join(sentences))


def _copies(search: Search, states: list[State]) -> Iterator[Rule]:
    """Columns that are equal in some state, as the end of follow-up is for those censored."""
    for sort in ("date", "number"):
        columns = [c for c in comparable(search, sort) if search.count_values(c) > MOST_LISTED]
        if len(columns) < 2:
            continue
        head = search.matrix(columns, search.head[:64])
        equal = sum(((row[:, None] == row) & (row != 0) for row in head), np.zeros(1, np.int16))
        for one, other in combinations(np.flatnonzero((equal >= 6).sum(0) > 1), 2):
            if equal[one, other] >= 6 and (
                rule := _copy(search, states, columns[one], columns[other])
            ):
                yield rule


def _copy(search: Search, states: list[State], one: RuleColumn, other: RuleColumn) -> Rule | None:
    first, second = search.rows[one.name], search.rows[other.name]
    same, differ = abs(first - second) <= EXACTLY, abs(first - second) > EXACTLY
    own = (one.name, other.name)
    fitting = [s for s in states if s.column.name not in own and not (s.rows & differ).any()]
    if not fitting or not differ.any():
        return None
    state = max(fitting, key=lambda each: np.count_nonzero(each.rows & same))
    counts = np.array([(state.rows & same).sum(), differ.sum(), (same | differ).sum()], float)
    candidates = len(states) * len(search.columns) ** 2
    if np.ptp(first[state.rows & same]) == 0 if counts[0] else True:
        return None
    if not search.is_convincing(float(_log_chance_of_none(*counts)), candidates):
        return None
    test = call("or", negated(state.test), call("near", Name(other.name), Name(one.name), 0))
    rule = Rule.of("formula", test, f"Where {state.words(holds=True)}, {other.name} is {one.name}.")
    rule.columns = [other.name, one.name, state.column.name]
    return rule
