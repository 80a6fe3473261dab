"""Checks an expression against columns, and turns it into a Polars expression."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import reduce
from typing import Any, Literal

import polars as pl

from cohortsmith.errors import RefusalError, suggestion
from cohortsmith.spec.base import Level, level_text
from cohortsmith.spec.expression import Call, Constant, Name, Node, parse
from cohortsmith.tables.columns import LARGEST_EXACT
from cohortsmith.tables.date_forms import as_dates
from cohortsmith.tables.levels import find_level
from cohortsmith.tables.options import Form

Sort = Literal["number", "text", "date", "truth"]
_MICROSECONDS_A_DAY = 86_400e6
_LAG = "\x1f\x1e"
TIME = f"{_LAG}time"

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "**": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "exp": pl.Expr.exp,
    "log": pl.Expr.log,
    "sqrt": pl.Expr.sqrt,
    "abs": pl.Expr.abs,
    "floor": pl.Expr.floor,
    "round": lambda x, places=0: (x * 10.0**places).round() / 10.0**places,
    "years": lambda start, end: ((_as_digits(end) - _as_digits(start)) / 10_000).floor(),
    "expit": lambda x: 1 / (1 + (-x).exp()),
    # Missing values sort first, so they carry through. Each part is used once, however nested.
    "min": lambda *parts: pl.concat_arr(parts).arr.sort().arr.first(),
    "max": lambda *parts: pl.concat_arr(parts).arr.sort(descending=True).arr.first(),
}


@dataclass(frozen=True)
class Operand:
    """What an expression knows of a column."""

    dtype: str
    levels: Sequence[Level] | None = None
    ordered: bool = False
    date_form: Form | None = None

    @property
    def read_as(self) -> str:
        """Long codes are text, since doubles would not tell them apart."""
        long = any(
            isinstance(each, int) and abs(each) >= LARGEST_EXACT for each in self.levels or ()
        )
        return "string" if long else self.dtype


@dataclass(frozen=True)
class Compiled:
    """Dates are days since 1970. Whatever is undefined, such as log(-1), is missing."""

    sort: Sort
    expression: pl.Expr

    @property
    def columns(self) -> list[str]:
        return sorted(set(self.expression.meta.root_names()))

    def evaluate(self, frame: pl.DataFrame, rows: int) -> pl.Series:
        result = frame.select(self.expression).to_series()
        return result if len(result) == rows else result.new_from_index(0, rows)


def compile_expression(
    text: str,
    operands: Mapping[str, Operand],
    what: str,
    lagged: Mapping[str, Operand] | None = None,
) -> Compiled:
    """`what` says which columns may be named, such as "a baseline covariate".

    With the columns that may be `lagged`, lags and `time` are read from columns of their own: see
    `split_lag` and `TIME`. Without, there is one time point, and they are 0.
    """
    return _Compiler(operands, what, lagged).compile(parse(text))


def split_lag(key: str) -> tuple[str, int]:
    name, _, steps = key.partition(_LAG)
    return name, int(steps or 0)


def compile_condition(text: str, operands: Mapping[str, Operand], what: str) -> Compiled:
    return Compiled("truth", _truth(compile_expression(text, operands, what)))


def check_rule(tree: Node, operands: Mapping[str, Operand], lagged: Mapping[str, Operand]) -> None:
    """Raises unless it is a condition on these columns."""
    _truth(_Compiler(operands, "a column of the study", lagged, takes_first=True).compile(tree))


def _as_digits(days: pl.Expr) -> pl.Expr:
    """2021-09-30 as 20210930, of which whole ten thousands are whole years."""
    day = days.floor().clip(-(10**6), 10**6).cast(pl.Int32, strict=False).cast(pl.Date).dt
    return day.year() * 10_000.0 + day.month() * 100.0 + day.day()


def _truth(part: Compiled) -> pl.Expr:
    if part.sort != "truth":
        raise RefusalError(f"A condition is needed, not a {part.sort}. Compare it, as in age > 50.")
    return part.expression.fill_null(False)


def _number(part: Compiled) -> pl.Expr:
    if part.sort == "text":
        raise RefusalError("Text cannot be used as a number. Compare it with == or `in`.")
    return part.expression.cast(pl.Float64)


def days_since_1970(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise RefusalError(f"{text!r} is not a date. Write it as '2020-03-31'.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86_400


def _typed(column: pl.Expr, dtype: str) -> Compiled:
    if dtype in ("string", "category"):
        return Compiled("text", column.cast(pl.String))
    if dtype == "bool":
        return Compiled("truth", column)
    if dtype == "date32" or dtype.startswith("timestamp"):
        return Compiled("date", column.dt.epoch("us") / _MICROSECONDS_A_DAY)
    return Compiled(
        "number", (column.cast(pl.String) if dtype == "float32" else column).cast(pl.Float64)
    )


def _column_name(node: Node) -> str | None:
    match node:
        case Name(name) | Call("lag" | "first", (Name(name), *_)):
            return name
    return None


@dataclass(frozen=True)
class _Compiler:
    operands: Mapping[str, Operand]
    what: str
    lagged: Mapping[str, Operand] | None
    takes_first: bool = False

    def compile(self, node: Node) -> Compiled:
        match node:
            case Constant(value):
                sorts: dict[type, Sort] = {bool: "truth", str: "text", float: "number"}
                return Compiled(sorts[type(value)], pl.lit(value))
            case Name(name):
                return self._column(name)
            case Call("missing", (column,)):
                return Compiled("truth", self.compile(column).expression.is_null())
            case Call("lag", (Name(name), Constant(steps))):
                if self.lagged is None:
                    _number(self._column(name))
                    return Compiled("number", pl.lit(0.0))
                if name not in self.lagged:
                    raise RefusalError(
                        f"{name!r} cannot be lagged here. {suggestion(name, self.lagged)}"
                    )
                return _typed(
                    pl.col(f"{name}{_LAG}{min(int(steps), 10**6)}"), self.lagged[name].read_as
                )
            case Call("first", (column,)):
                if not self.takes_first:
                    raise RefusalError("first() is only for a study's `rules`.")
                return self.compile(Call("lag", (column, Constant(1.0))))
            case Call("not", (part,)):
                return Compiled("truth", ~_truth(self.compile(part)))
            case Call("and" | "or" as connective, parts):
                join = operator.and_ if connective == "and" else operator.or_
                return Compiled("truth", reduce(join, [_truth(self.compile(p)) for p in parts]))
            case Call("in" | "not in" as test, (value, *choices)):
                if not all(isinstance(choice, Constant) for choice in choices):
                    raise RefusalError("`in` takes a list of values, as in arm in ['A', 'B'].")
                each = [self._compare("==" if test == "in" else "!=", value, c) for c in choices]
                return Compiled(
                    "truth", (pl.any_horizontal if test == "in" else pl.all_horizontal)(each)
                )
            case Call(comparison, (left, right)) if comparison in _COMPARISONS:
                return Compiled("truth", self._compare(comparison, left, right))
        result = _ARITHMETIC[node.operation](
            *(_number(self.compile(part)) for part in node.arguments)
        )
        return Compiled("number", result.fill_nan(None))

    def _column(self, name: str) -> Compiled:
        if name not in self.operands:
            if name == "time":
                return Compiled("number", pl.lit(0.0) if self.lagged is None else pl.col(TIME))
            raise RefusalError(
                f"{name!r} is not {self.what}. {suggestion(name, self.operands)} Text goes in "
                "quotes."
            )
        return _typed(pl.col(name), self.operands[name].read_as)

    def _operand(self, node: Node) -> Operand | None:
        known = self.operands if isinstance(node, Name) else self.lagged or {}
        return known.get(_column_name(node) or "")

    def _compare(self, comparison: str, left: Node, right: Node) -> pl.Expr:
        equality = comparison in ("==", "!=")
        first, second = self._side(left, right, equality), self._side(right, left, equality)
        if (first.sort == "text") != (second.sort == "text"):
            raise RefusalError("Text cannot be compared with a number. Add or remove the quotes.")
        if first.sort == "text" and not equality:
            raise RefusalError("Text has no order unless it is ordinal. Use == or `in`.")
        sides = [
            side.expression if side.sort == "text" else _number(side) for side in (first, second)
        ]
        result: pl.Expr = _COMPARISONS[comparison](*sides)
        return result.fill_null(False)

    def _side(self, node: Node, other: Node, equality: bool) -> Compiled:
        """One side of a comparison. A value takes its meaning from the column opposite."""
        own, opposite = (self._operand(n) for n in (node, other))
        compiled = self.compile(node)
        if own and own.date_form and self._compares_dates(node, other, equality):
            return _typed(as_dates(compiled.expression, own.date_form), "timestamp")
        if (
            own
            and own.ordered
            and own.levels
            and compiled.sort == "text"
            and isinstance(other, Constant)
        ):
            ranks = {level: float(rank) for rank, level in enumerate(own.levels)}
            return Compiled("number", compiled.expression.replace_strict(ranks, default=None))
        if not (isinstance(node, Constant) and opposite):
            return compiled
        sort, name = self.compile(other).sort, str(_column_name(other))
        if sort == "date" or (opposite.date_form and self._compares_dates(other, node, equality)):
            return Compiled("date", pl.lit(days_since_1970(str(node.value))))
        if node.value == "":
            raise RefusalError(f"Blank cells are missing. Write missing({name}).")
        if opposite.levels is None or not (equality or sort == "text"):
            return compiled
        # A level that never occurs is a slip, and != would hide it.
        position = find_level(node.value, opposite.levels, name)
        if opposite.ordered and sort == "text":
            return Compiled("number", pl.lit(float(position)))
        level = opposite.levels[position]
        return Compiled(sort, pl.lit(level_text(level) if sort == "text" else level))

    def _compares_dates(self, column: Node, other: Node, equality: bool) -> bool:
        """For a column of dates held as numbers or text, which can also be compared as those."""
        if isinstance(other, Constant):
            as_text = equality and self.compile(column).sort == "text"
            return isinstance(other.value, str) and not as_text
        opposite = self._operand(other)
        return bool(opposite and opposite.date_form) or self.compile(other).sort == "date"
