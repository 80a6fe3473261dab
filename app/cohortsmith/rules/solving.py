"""Solves a rule for one of its columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cohortsmith.rules.columns import RuleColumn
from cohortsmith.rules.evaluation import broken, evaluate
from cohortsmith.rules.rows import Rows
from cohortsmith.rules.rule import Presence, Rule
from cohortsmith.rules.terms import (
    BLANK,
    DRAWN,
    FRACTION,
    TRUE,
    call,
    joined,
    key,
    names_in,
    negated,
    parts_of,
    present,
)
from cohortsmith.spec.expression import Call, Name, Node, nodes

_COMPARISONS = ("==", "near", "<", "<=", ">", ">=")
_INVERSES = {"negative": "negative", "positive": "positive", "exp": "log", "log": "exp"}
# Where a solution's own rounding breaks the rule more often, other columns are drawn again.
_MOST_MISSED = 0.2


@dataclass(frozen=True)
class Solution:
    """Wherever `when` is true, the rule holds if the column has this `value`."""

    when: Node
    value: Node


def solutions(test: Node, column: str) -> Iterator[Solution]:
    for clause in parts_of("and", test):
        choices = parts_of("or", clause)
        for choice in choices:
            rest = [each for each in choices if each is not choice]
            if any(column in names_in(each) for each in rest):
                continue
            if (value := _solved(choice, column)) is None:
                continue
            conditions = [negated(each) for each in rest]
            if isinstance(choice, Call) and choice.operation in ("==", "near"):
                conditions.append(present(value))
            yield Solution(joined("and", conditions) if conditions else TRUE, value)


def bounds(test: Node, column: str) -> Iterator[Node]:
    """The column's values at which some comparison in the test turns."""
    for each in nodes(test):
        if isinstance(each, Call) and each.operation in _COMPARISONS:
            if (value := _isolated(each.arguments[0], each.arguments[1], column)) is not None:
                yield value
        elif isinstance(each, Call) and each.operation == "bins":
            source, edges, _ = each.arguments
            if source == Name(column) and isinstance(edges, Call):
                yield from edges.arguments


def with_solvable(rule: Rule, columns: Mapping[str, RuleColumn], rows: Rows | None) -> Rule:
    """Without real `rows` to go by, a computed column is there just when its inputs are."""
    solvable = {}
    for name in rule.columns:
        if not (found := list(solutions(rule.test, name))):
            continue
        if rule.kind in ("exclusion", "calendar") or len(found) > 1:
            solvable[name] = Presence()
        elif rows is None:
            is_whole = len(parts_of("or", rule.test)) == 1 and columns[name].nullable
            solvable[name] = Presence(always=True, only=is_whole)
        elif presence := _presence(rule, found[0], columns[name], rows):
            solvable[name] = presence
    return rule.model_copy(update={"solvable": solvable})


def _presence(rule: Rule, solution: Solution, column: RuleColumn, rows: Rows) -> Presence | None:
    own = rows[column.name]
    applies = np.broadcast_to(evaluate(solution.when, rows) == 1, own.shape)
    value = np.where(applies, column.rounded(evaluate(solution.value, rows)), own)
    solved = Rows({**rows.numbers, column.name: value}, rows.subjects, rows.visits)
    if broken(rule.test, solved).sum() > _MOST_MISSED * applies.sum():
        return None
    return Presence(
        always=not (np.isnan(own) & ~np.isnan(value)).any(),
        only=not (~applies & ~np.isnan(own)).any(),
    )


def _solved(condition: Node, column: str) -> Node | None:
    match condition:
        case Call("missing", (Name(name),)) if name == column:
            return BLANK
        case Call("==", (Name(name), Call("on_day", (_, day)))) if name == column:
            return call("on_day", Name(key(column, DRAWN)), day)
        case Call("==" | "near" | "is", (left, right, *_)):
            return _isolated(left, right, column)
    return None


def _isolated(left: Node, right: Node, column: str) -> Node | None:
    """The column's value at which both sides are equal, if it stands in them once."""
    counts = [names_in(side).count(column) for side in (left, right)]
    if sum(counts) != 1:
        return None
    side, value = (left, right) if counts[0] else (right, left)
    while isinstance(side, Call):
        place = next(k for k, part in enumerate(side.arguments) if column in names_in(part))
        if (inverse := _undone(side, place, value)) is None:
            return None
        side, value = side.arguments[place], inverse
    return value


def _undone(operation: Call, place: int, result: Node) -> Node | None:
    """The argument at `place`, from the result and the other argument."""
    name, other = operation.operation, operation.arguments[place - 1]
    if name in _INVERSES:
        return call(_INVERSES[name], result)
    if name == "lookup":
        _, keys, values = operation.arguments
        is_one_for_one = isinstance(values, Call) and len({*values.arguments}) == len(
            values.arguments
        )
        return call(name, result, values, keys) if is_one_for_one else None
    match name, place:
        case "+", _:
            return call("-", result, other)
        case "*", _:
            return call("/", result, other)
        case "-" | "/", 1:
            return call(name, other, result)
        case "-", 0:
            return call("+", result, other)
        case "/", 0:
            return call("*", result, other)
        case "**", 0:
            return call("**", result, call("/", 1, other))
        case "sqrt", _:
            return call("**", result, 2)
        case "round", 0:
            return result
        case "floor", _:
            return call("+", result, Name(FRACTION))
        case "years", _:
            days = call("*", call("+", result, Name(FRACTION)), 365.25)
            return call("+" if place else "-", other, days)
        case "study_day", _:
            days = call("-", result, call(">", result, 0))
            return call("-" if place else "+", other, days)
    return None
