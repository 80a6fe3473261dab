"""Rules that a study declares as expressions."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from cohortsmith.errors import RefusalError
from cohortsmith.rules.columns import Numbers, RuleColumn
from cohortsmith.rules.evaluation import broken, is_condition
from cohortsmith.rules.keeping import Keeper
from cohortsmith.rules.plan import Plan
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import (
    FIRST,
    FRACTION,
    call,
    constant,
    key,
    names_in,
    parts_of,
    split_key,
)
from cohortsmith.spec.expression import Call, Constant, Name, Node, nodes, parse
from cohortsmith.spec.rules import RuleKind
from cohortsmith.tables.evaluation import Operand, check_rule, days_since_1970
from cohortsmith.tables.levels import find_level

_ORDERS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_TRIAL_ROWS = 1000
_SINGLE_PRECISION = 1e-6


def declared_rule(text: str, columns: Mapping[str, RuleColumn]) -> Rule:
    tree = parse(text)
    operands = {name: _operand(column) for name, column in columns.items()}
    check_rule(tree, operands, {name: operands[name] for name in columns if columns[name].varies})
    test = _translated(tree, columns)
    if not names_in(test):
        raise RefusalError(f"The rule {text[:80]!r} names no column.")
    rule = Rule.of(_kind(test), test, text)
    return rule.model_copy(update={"declared": True, "expression": text})


def contradiction(rules: Sequence[Rule], columns: Mapping[str, RuleColumn]) -> list[Rule]:
    """The fewest of them that no row with all its values can keep together, if there are any."""
    if _can_hold(rules, columns):
        return []
    guilty = list(rules)
    for rule in rules:
        if not _can_hold(rest := [each for each in guilty if each is not rule], columns):
            guilty = rest
    return guilty


def _can_hold(rules: Sequence[Rule], columns: Mapping[str, RuleColumn]) -> bool:
    """By search from random rows. A column may be blank only if a rule speaks of that."""
    random, tests = np.random.default_rng(0), [rule.test for rule in rules]
    names = list(dict.fromkeys(name for test in tests for name in names_in(test)))
    asked = (each for test in tests for each in nodes(test) if isinstance(each, Call))
    blankable = {name for each in asked if each.operation == "missing" for name in names_in(each)}
    own = {name: columns[split_key(name)[0]].like(name, name in blankable) for name in names}
    for order in (names, names[::-1]):
        plan = Plan([rule.given_up("") for rule in rules], own, order)
        keeper = Keeper(plan, lambda name: np.full(_TRIAL_ROWS, 0.5), _TRIAL_ROWS)
        for index, name in enumerate(order):
            keeper.settle(index, random.choice(own[name].possible, _TRIAL_ROWS), None)
        values: dict[str, Numbers] = {FRACTION: np.full(_TRIAL_ROWS, 0.5), **keeper.values}
        spans = [(values[name], own[name].span) for name in names]
        beyond = [(each < span[0]) | (each > span[1]) for each, span in spans if span]
        if not np.any([*(broken(test, values) for test in tests), *beyond], 0).all():
            return True
    return False


def _operand(column: RuleColumn) -> Operand:
    is_truth = bool(column.levels) and all(isinstance(each, bool) for each in column.levels or ())
    dtype = {"date": "date32", "number": "bool" if is_truth else "float64"}.get(column.sort)
    return Operand(dtype or "string", column.levels, column.ordered)


def _kind(test: Node) -> RuleKind:
    if any(split_key(name)[1] for name in names_in(test)):
        return "over visits"
    parts = parts_of("and", test)
    if all(isinstance(each, Call) and each.operation in _ORDERS for each in parts):
        return "order"
    choices = parts_of("or", test)
    return (
        "formula"
        if any(isinstance(c, Call) and c.operation == "near" for c in choices)
        else "exclusion"
    )


def _translated(node: Node, columns: Mapping[str, RuleColumn]) -> Node:
    match node:
        case Name(name) if name not in columns:
            raise RefusalError("A rule cannot use `time`. Name the study's visit column.")
        case Name(name) if columns[name].sort == "opaque":
            raise RefusalError(f"{name!r} holds partial dates, so a rule can ask only missing().")
        case Call("missing", _) | Name() | Constant():
            return node
        case Call("lag", (Name(name), Constant(steps))):
            return Name(key(name, int(steps)))
        case Call("first", (Name(name),)):
            return Name(key(name, FIRST))
    operation, parts = node.operation, [_translated(part, columns) for part in node.arguments]
    if not is_condition(node) or operation in ("and", "or", "not"):
        return Call(operation, tuple(parts))
    if isinstance(parts[0], Constant) and operation not in ("in", "not in"):
        operation, parts = _MIRRORED.get(operation, operation), parts[::-1]
    if all(isinstance(part, Constant) for part in parts[1:]) and isinstance(parts[0], Name):
        return _with_values(operation, parts, columns[split_key(parts[0].name)[0]])
    return _equation(parts, columns) if operation == "==" else Call(operation, tuple(parts))


def _with_values(operation: str, parts: Sequence[Node], column: RuleColumn) -> Node:
    """A column compared with values, which take their meaning from it."""
    values = [part.value for part in parts[1:] if isinstance(part, Constant)]
    if column.sort == "date":
        return call(operation, parts[0], *(days_since_1970(str(value)) for value in values))
    if column.levels is None or (operation in _ORDERS and column.sort != "text"):
        return Call(operation, tuple(parts))
    places = list(map(partial(find_level, levels=column.levels, column=column.name), values))
    if operation in _ORDERS:
        passing = _ORDERS[operation](np.arange(len(column.levels)), places[0])
        operation, places = "in", np.flatnonzero(passing).tolist()
    return call(operation, parts[0], *(constant(column.levels[k]) for k in places))


def _equation(sides: Sequence[Node], columns: Mapping[str, RuleColumn]) -> Node:
    """It holds up to the rounding of the column that stands alone on one side."""
    if not isinstance(sides[0], Name):
        sides = sides[::-1]
    result = columns[split_key(sides[0].name)[0]] if isinstance(sides[0], Name) else None
    if result is None or not result.is_quantity:
        return call("near", *sides, _SINGLE_PRECISION)
    return call("near", *sides, result.tolerance)
