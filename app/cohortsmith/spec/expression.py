"""Parses the expression language into a checked tree. Nothing is ever evaluated as Python."""

import ast
import math
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass

from cohortsmith.errors import RefusalError, suggestion

MOST_CHARACTERS = 2000
MOST_DEPTH = 50

# Name, then the fewest and the most arguments.
_FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "expit", "sqrt", "abs", "floor", "missing", "first"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, 32)),
    **dict.fromkeys(("lag", "years"), (2, 2)),
    "round": (1, 2),
}
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "**",
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
    ast.In: "in", ast.NotIn: "not in", ast.And: "and", ast.Or: "or", ast.Not: "not",
    ast.USub: "negative", ast.UAdd: "positive",
}  # fmt: skip
_TOKEN = re.compile(
    r"""(?P<space>\s+) | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*") | (?P<quoted>`(?:[^`]|``)+`)
      | (?P<word>[^\W\d][\w.]*) | (?P<symbol>\*\*|[<>=!]=|[-+*/%<>(),\[\]])""",
    re.VERBOSE,
)
_HINTS = {
    "=": "Compare with ==.",
    "&": "Write `and`.",
    "|": "Write `or`.",
    "!": "Write `not`.",
    "^": "Write **.",
}


@dataclass(frozen=True)
class Constant:
    value: bool | float | str


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """An operator or a function. `in` has the value first, then the choices."""

    operation: str
    arguments: tuple["Node", ...]


Node = Constant | Name | Call


def parse(text: str) -> Node:
    if len(text) > MOST_CHARACTERS:
        raise RefusalError(f"An expression may have at most {MOST_CHARACTERS} characters.")
    source, leaves = _with_placeholders(text)
    try:
        tree = ast.parse(source, mode="eval")
    except (SyntaxError, RecursionError, MemoryError):
        raise RefusalError(
            f"{text[:80]!r} is not a whole expression. Check its brackets and operators, "
            "and put column names that hold spaces in backticks."
        ) from None
    return _convert(tree.body, leaves, 0)


def nodes(node: Node) -> Iterator[Node]:
    yield node
    for part in node.arguments if isinstance(node, Call) else ():
        yield from nodes(part)


def reads_time(text: str, columns: Container[str]) -> bool:
    """Whether it uses `lag`, or `time` other than as one of the columns."""
    return any(
        node.operation == "lag"
        if isinstance(node, Call)
        else node == Name("time") and "time" not in columns
        for node in nodes(parse(text))
    )


def numbers_in(text: str) -> list[float]:
    constants = (node.value for node in nodes(parse(text)) if isinstance(node, Constant))
    return [value for value in constants if isinstance(value, float)]


def _with_placeholders(text: str) -> tuple[str, list[Constant | Name]]:
    """Python's grammar gives the precedence; it sees none of the user's names or text."""
    pieces: list[str] = []
    leaves: list[Constant | Name] = []
    position = 0
    while position < len(text):
        if not (token := _TOKEN.match(text, position)):
            hint = _HINTS.get(
                text[position], "Close every quote; put odd column names in backticks."
            )
            raise RefusalError(
                f"{text[position]!r} at position {position + 1} is not allowed. {hint}"
            )
        position, word = token.end(), token.group()
        if token.lastgroup == "symbol" or word in ("and", "or", "not", "in"):
            pieces.append(word)
        elif token.lastgroup != "space":
            pieces.append(f"v{len(leaves)}")
            leaves.append(_leaf(str(token.lastgroup), word))
    return " ".join(pieces), leaves


def _leaf(kind: str, word: str) -> Constant | Name:
    if kind == "number":
        if not math.isfinite(float(word)):
            raise RefusalError(f"The number {word[:20]} is too large.")
        return Constant(float(word))
    if kind == "word":
        return Constant(word.lower() == "true") if word.lower() in ("true", "false") else Name(word)
    inner = word[1:-1].replace(word[0] * 2, word[0])
    return Constant(inner) if kind == "text" else Name(inner)


def _convert(node: ast.AST, leaves: list[Constant | Name], depth: int) -> Node:
    if depth > MOST_DEPTH:
        raise RefusalError(f"An expression may be nested at most {MOST_DEPTH} deep. Simplify it.")

    def call(operation: str, *arguments: ast.AST) -> Call:
        return Call(operation, tuple(_convert(part, leaves, depth + 1) for part in arguments))

    def compare(left: ast.AST, operator: ast.AST, right: ast.AST) -> Call:
        if not isinstance(operator, ast.In | ast.NotIn):
            return call(_OPERATORS[type(operator)], left, right)
        choices = right.elts if isinstance(right, ast.List | ast.Tuple) else [right]
        if not choices:
            raise RefusalError("`in` needs at least one value, as in arm in ['A', 'B'].")
        return call(_OPERATORS[type(operator)], left, *choices)

    match node:
        case ast.Name(id=placeholder):
            return leaves[int(placeholder[1:])]
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return call(_OPERATORS[type(operator)], left, right)
        case ast.UnaryOp(op=sign, operand=operand):
            result = call(_OPERATORS[type(sign)], operand)
            match result:
                case Call("negative", (Constant(float(number)),)):
                    return Constant(-number)
            return result
        case ast.BoolOp(op=connective, values=values):
            return call(_OPERATORS[type(connective)], *values)
        case ast.Compare(left=left, ops=operators, comparators=rest):
            if any(isinstance(middle, ast.Compare) for middle in rest[:-1]) or len(rest) > 2:
                raise RefusalError("Chain at most two comparisons, as in 18 <= age < 65.")
            links = tuple(map(compare, [left, *rest], operators, rest))
            return links[0] if len(links) == 1 else Call("and", links)
        case ast.Call(func=ast.Name(id=placeholder), args=arguments, keywords=[]):
            return _checked(call(_function_name(leaves[int(placeholder[1:])]), *arguments))
    raise RefusalError("An expression may hold only values, columns, operators and functions.")


def _function_name(leaf: Constant | Name) -> str:
    name = leaf.name if isinstance(leaf, Name) else str(leaf.value)
    if name not in _FUNCTIONS:
        raise RefusalError(f"There is no function {name!r}. {suggestion(name, _FUNCTIONS)}")
    return name


def _checked(call: Call) -> Call:
    fewest, most = _FUNCTIONS[call.operation]
    if not fewest <= len(call.arguments) <= most:
        count = fewest if fewest == most else f"{fewest} to {most}"
        raise RefusalError(f"{call.operation}() takes {count} argument(s).")
    match call:
        case Call("round", (_, Constant(float(places)))) if places in range(-15, 16):
            return call
        case Call("round", (_, _)):
            raise RefusalError("Write round(x), or round(x, k) with a whole k from -15 to 15.")
        case Call("missing" | "first", (Name(),)):
            return call
        case Call("lag", (Name(), Constant(float(steps)))) if steps >= 1 and steps.is_integer():
            return call
        case Call("missing" | "first" | "lag", _):
            raise RefusalError(
                "Write missing(column), first(column), or lag(column, k) with a whole k of 1 or "
                "more."
            )
    return call
