"""Writes a rule's tree in the expression language."""

import re
from datetime import datetime, timedelta

from cohortsmith.rules.columns import RuleColumn
from cohortsmith.rules.terms import FIRST, call, split_key
from cohortsmith.spec.base import Level, level_text
from cohortsmith.spec.expression import MOST_CHARACTERS, Call, Constant, Name, Node, nodes

# How tightly each binds.
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "**": 8}
_BINDING |= dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 4)
_UNWRITTEN = {"lookup", "bins", "is", "blank", "weekday", "month", "hour", "on_day", "local"}
_RESERVED = ("and", "or", "not", "in", "true", "false")


def expression_of(test: Node) -> str | None:
    """None where the language has no way to say it."""
    if any(isinstance(each, Call) and each.operation in _UNWRITTEN for each in nodes(test)):
        return None
    text = written(test)
    return text if len(text) <= MOST_CHARACTERS else None


def written(node: Node, outer: int = 0) -> str:
    text, binding = _written(node)
    return f"({text})" if binding < outer else text


def shown(column: RuleColumn, number: float) -> str:
    """One of a column's values."""
    if column.sort == "date":
        moment = datetime(1970, 1, 1) + timedelta(seconds=round(number * 86_400))
        return moment.isoformat(" ").removesuffix(" 00:00:00")
    return _value(column.labels.get(number, number))


def _value(value: Level) -> str:
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return level_text(value) if isinstance(value, bool) else f"{value:.12g}"


def _written(node: Node) -> tuple[str, int]:
    match node:
        case Constant(value):
            return _value(value), 7 if isinstance(value, float) and value < 0 else 9
        case Name(name):
            return _name(name), 9
        case Call("near", (left, right, _)):
            return _written(call("==", left, right))
        case Call("study_day", (date, start)):
            return _written(call("+", call("-", date, start), call(">=", date, start)))
        case Call("not", (part,)):
            return f"not {written(part, 4)}", 3
        case Call("negative" | "positive" as sign, (part,)):
            return "-+"[sign == "positive"] + written(part, 8), 7
        case Call("in" | "not in" as test, (value, *choices)):
            return f"{written(value, 5)} {test} [{', '.join(map(written, choices))}]", 4
        case Call(operation, (first, *rest)) if binding := _BINDING.get(operation):
            head = written(first, binding + (binding in (4, 8)))
            return f" {operation} ".join([head, *(written(a, binding + 1) for a in rest)]), binding
    return f"{node.operation}({', '.join(map(written, node.arguments))})", 9


def _name(name: str) -> str:
    column, when = split_key(name)
    if not re.fullmatch(r"[^\W\d][\w.]*", column) or column.lower() in _RESERVED:
        column = "`" + column.replace("`", "``") + "`"
    if when == FIRST:
        return f"first({column})"
    return f"lag({column}, {when})" if when else column
