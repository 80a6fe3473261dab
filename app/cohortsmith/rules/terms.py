"""Builds and rewrites the trees that rules are made of.

They are those of the expression language with a few more operations, in which a column's earlier
values have names of their own.
"""

from collections.abc import Callable, Iterable, Mapping

from cohortsmith.spec.base import Level
from cohortsmith.spec.expression import Call, Constant, Name, Node, nodes

_MARK = "\x1f"
FIRST, DRAWN = "first", "drawn"
BLANK = Call("blank", ())
TRUE = Constant(True)
# A number between 0 and 1 for each row, which undoes a rounding down.
FRACTION = f"{_MARK}fraction"
_OPPOSITES = {"==": "!=", "!=": "==", "in": "not in", "not in": "in"}


def key(column: str, when: int | str) -> str:
    """`when` is a lag, `FIRST` for the first visit, or `DRAWN` for before any rule changed it."""
    return f"{column}{_MARK}{when}"


def split_key(name: str) -> tuple[str, str]:
    column, _, when = name.partition(_MARK)
    return column, when


def call(operation: str, *arguments: Node | float) -> Call:
    parts = (Constant(float(a)) if isinstance(a, int | float) else a for a in arguments)
    return Call(operation, tuple(parts))


def constant(level: Level | None) -> Node:
    if level is None:
        return BLANK
    return Constant(level if isinstance(level, str | bool) else float(level))


def listed(levels: Iterable[Level | None]) -> Call:
    return Call("list", tuple(map(constant, levels)))


def joined(connective: str, parts: Iterable[Node]) -> Node:
    every = [each for part in parts for each in parts_of(connective, part)]
    return every[0] if len(every) == 1 else Call(connective, tuple(every))


def parts_of(connective: str, node: Node) -> list[Node]:
    match node:
        case Call(operation, arguments) if operation == connective:
            return [each for part in arguments for each in parts_of(connective, part)]
        case Call("not", (Call("and" | "or" as inner, arguments),)) if inner != connective:
            return [each for part in arguments for each in parts_of(connective, negated(part))]
    return [node]


def negated(node: Node) -> Node:
    match node:
        case Call("not", (part,)):
            return part
        case Call(operation, arguments) if operation in _OPPOSITES:
            return Call(_OPPOSITES[operation], arguments)
    return call("not", node)


def present(node: Node) -> Node:
    return call("not", call("missing", node))


def names_in(node: Node) -> list[str]:
    """With repeats."""
    return [each.name for each in nodes(node) if isinstance(each, Name)]


def columns_in(node: Node) -> list[str]:
    return list(dict.fromkeys(filter(None, (split_key(name)[0] for name in names_in(node)))))


def substituted(node: Node, replacement: Callable[[str], Node]) -> Node:
    if isinstance(node, Call):
        return Call(node.operation, tuple(substituted(a, replacement) for a in node.arguments))
    return replacement(node.name) if isinstance(node, Name) else node


def renamed(node: Node, names: Mapping[str, str]) -> Node:
    return substituted(node, lambda name: Name(names.get(name, name)))
