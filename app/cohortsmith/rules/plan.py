"""Works out, for columns that are drawn in turn, what to compute and check after each."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from cohortsmith.rules.columns import RuleColumn
from cohortsmith.rules.evaluation import Compiled, compile_number, compile_truth
from cohortsmith.rules.rule import Presence, Rule
from cohortsmith.rules.solving import Solution, bounds, solutions
from cohortsmith.rules.terms import DRAWN, call, constant, joined, key, names_in, negated, renamed
from cohortsmith.spec.expression import Name, Node

# Of its range: how far beyond the real values a computed one may lie. At 0, samples would show
# one subject's extreme.
_MARGIN = 0.1


@dataclass(frozen=True)
class Computation:
    when: Compiled
    value: Compiled
    presence: Presence


@dataclass(frozen=True)
class Checkpoint:
    """What follows one draw. `preferences` are met if they can be, and `tests` must be.

    `reads` are the values that it needs from before, and `bounds` are worth trying for the draw.
    """

    computed: list[tuple[RuleColumn, list[Computation]]]
    tests: list[Compiled]
    preferences: list[Compiled]
    bounds: list[Compiled]
    reads: set[str]


def is_whole(rule: Rule) -> bool:
    """Whether it gives its target in every row, so that the target need not be drawn."""
    presence = rule.solvable.get(rule.target or "")
    return bool(presence and presence.always and presence.only)


class Plan:
    """For the columns that are `drawn`, in that order, and those that are only `computed`.

    Any other column is known from the start. One that is `given` is never changed.
    """

    def __init__(
        self,
        rules: Sequence[Rule],
        columns: Mapping[str, RuleColumn],
        drawn: Sequence[str],
        computed: Sequence[str] = (),
        given: Collection[str] = (),
    ) -> None:
        self.columns, self.drawn, self.given = columns, drawn, given
        self.positions = {name: position for position, name in enumerate(drawn)}
        own = {*drawn, *computed}
        rules = [rule for rule in rules if own.intersection(names_in(rule.test))]
        self.involved = {name for rule in rules for name in names_in(rule.test)}
        self._preferred = [rule.test for rule in rules if rule.preferred]
        rules = [rule for rule in rules if not rule.preferred]
        solving = [
            rule
            for rule in rules
            if rule.target in own and rule.target not in given
            if any(solutions(rule.test, str(rule.target)))
        ]
        self.whole = {str(rule.target) for rule in solving if is_whole(rule)}
        self._solved: dict[str, list[tuple[Rule, Solution]]] = {}
        for rule in solving:
            found = [(rule, each) for each in solutions(rule.test, str(rule.target))]
            self._solved.setdefault(str(rule.target), []).extend(found)
        self._waiting = [name for name in (*drawn, *computed) if name in self.involved]
        self._unchecked = [rule.test for rule in rules if not _holds_once_computed(rule, solving)]
        self._unchecked += [
            each
            for rule in rules
            if rule.kind == "order"
            for each in self._through_copies(rule.test)
        ]
        self.start = self._checkpoint(None, ())
        self.after = [self._checkpoint(name, drawn[: k + 1]) for k, name in enumerate(drawn)]

    def _through_copies(self, order: Node) -> Iterator[Node]:
        """Where one side will be a copy, the order holds of the original, which is known sooner."""
        for name in sorted(set(names_in(order)) - self.whole):
            for _, each in self._solved.get(name, []):
                if isinstance(each.value, Name) and each.value.name not in names_in(order):
                    swapped = renamed(order, {name: each.value.name})
                    yield call("or", negated(each.when), swapped)

    def _inputs(self, name: str) -> set[str]:
        trees = (tree for _, s in self._solved.get(name, []) for tree in (s.when, s.value))
        return {each for tree in trees for each in names_in(tree)}

    def _checkpoint(self, latest: str | None, so_far: Collection[str]) -> Checkpoint:
        settled: list[str] = []
        while ready := [
            name
            for name in self._waiting
            if (name in so_far or name in self.whole)
            and self._inputs(name).isdisjoint(self._waiting)
        ]:
            settled += ready
            self._waiting = [name for name in self._waiting if name not in ready]
        tests = [test for test in self._unchecked if set(names_in(test)).isdisjoint(self._waiting)]
        self._unchecked = [test for test in self._unchecked if not any(test is t for t in tests)]
        formulas = [
            self.columns[name]
            for name in settled
            if any(rule.kind == "formula" for rule, _ in self._solved.get(name, []))
        ]
        tests += [_among_levels(column) for column in formulas if column.levels]
        preferences = [_within_span(column) for column in formulas if column.span]
        preferred = [
            test for test in self._preferred if set(names_in(test)).isdisjoint(self._waiting)
        ]
        self._preferred = [test for test in self._preferred if test not in preferred]
        preferences += preferred
        limits = [each for test in (*tests, *preferred) if latest for each in bounds(test, latest)]
        reads = {name for tree in (*tests, *preferred, *limits) for name in names_in(tree)}
        reads |= {each for name in settled for each in self._inputs(name)}
        reads |= {key(name, DRAWN) for name in settled if name not in self.whole}
        return Checkpoint(
            [(self.columns[name], self._computations(name)) for name in settled],
            list(map(compile_truth, tests)),
            list(map(compile_truth, preferences)),
            list(map(compile_number, limits)),
            reads - set(settled),
        )

    def _computations(self, name: str) -> list[Computation]:
        return [
            Computation(compile_truth(s.when), compile_number(s.value), rule.solvable[name])
            for rule, s in self._solved.get(name, [])
        ]


def _holds_once_computed(rule: Rule, solving: Sequence[Rule]) -> bool:
    alone = [each for each in solving if each.target == rule.target]
    is_result = rule.kind in ("lookup", "bins") and is_whole(rule)
    return is_result and len(alone) == 1 and alone[0] is rule


def _among_levels(column: RuleColumn) -> Node:
    return call("in", Name(column.name), *map(constant, column.levels or ()))


def _within_span(column: RuleColumn) -> Node:
    assert column.span is not None
    low, high = column.span
    margin = _MARGIN * (high - low)
    least = max(low - margin, 0) if low >= 0 else low - margin
    most = 100 if high == 100 else high + margin
    return joined(
        "and", [call(">=", Name(column.name), least), call("<=", Name(column.name), most)]
    )
