"""Evaluates a rule's tree on arrays.

A comparison with a blank is unknown, and a rule is broken only where it is known to be false. A
study's `where` and `given` take unknown for false, so they cannot serve here.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Protocol

import numpy as np
import polars as pl
from scipy.special import expit

from cohortsmith.rules.columns import SECONDS_A_DAY, Flags, Numbers, number_of
from cohortsmith.spec.expression import Call, Constant, Name, Node

FALSE, UNKNOWN, TRUE = np.int8(0), np.int8(1), np.int8(2)
EXACTLY = 1e-9
_AS_NUMBER = np.array([0.0, np.nan, 1.0])


class Scope(Protocol):
    def __getitem__(self, name: str, /) -> Numbers: ...


Compiled = Callable[[Scope], Any]


def _truth(holds: Flags, difference: Numbers) -> Any:
    return holds * TRUE + np.isnan(difference)


def _near(first: Numbers, second: Numbers, most: float) -> Any:
    """Unknown where a side is undefined, as after a division by 0."""
    difference = first - second
    return _truth(abs(difference) <= most + EXACTLY, 0 * difference)


def _days(values: Numbers) -> Any:
    return np.floor(np.nan_to_num(values) + EXACTLY).astype("datetime64[D]")


def _month_start(values: Numbers, later: int = 0) -> Any:
    return (_days(values).astype("datetime64[M]") + later).astype("datetime64[D]").astype(float)


def _digits(values: Numbers) -> Any:
    """Months since 1970 and then the day, so that 1,200 is a year."""
    months = _days(values).astype("datetime64[M]").astype(float)
    return 100 * months + np.floor(values + EXACTLY) - _month_start(values)


def _on_day(values: Numbers, day: float) -> Any:
    """The nearest date that is this day of its month, where 0 is the day before the first."""
    return _month_start(values - day + 16) + day - 1 + 0 * values


def _local(values: Numbers, zone: str) -> Any:
    seconds = np.round(np.nan_to_num(values) * SECONDS_A_DAY).astype(np.int64)
    moments = pl.from_epoch(pl.Series(seconds), "s").dt.convert_time_zone(zone)
    return moments.dt.replace_time_zone(None).dt.epoch("s").to_numpy() / SECONDS_A_DAY + 0 * values


_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "**": np.power,
    "negative": np.negative,
    "positive": np.positive,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "expit": expit,
    "floor": lambda x: np.floor(x + EXACTLY),
    "round": lambda x, places=0.0: np.round(x * 10.0**places) / 10.0**places,
    "min": lambda *parts: reduce(np.minimum, parts),
    "max": lambda *parts: reduce(np.maximum, parts),
    "years": lambda start, end: np.floor((_digits(end) - _digits(start)) / 1200),
    "study_day": lambda date, start: date - start + (date >= start),
    "weekday": lambda x: np.floor(x + 3 + EXACTLY) % 7,
    "month": lambda x: _days(x).astype("datetime64[M]").astype(float) % 12 + 1 + 0 * x,
    "hour": lambda x: np.round(x * SECONDS_A_DAY) % SECONDS_A_DAY / 3600,
    "on_day": _on_day,
    "blank": partial(np.float64, np.nan),
    "missing": lambda x: ~np.isfinite(x) * TRUE,
    "is": lambda a, b: ((abs(a - b) <= EXACTLY) | (np.isnan(a) & np.isnan(b))) * TRUE,
    "near": _near,
    "==": lambda a, b: _truth(abs(d := a - b) <= EXACTLY, d),
    "!=": lambda a, b: _truth(abs(d := a - b) > EXACTLY, d),
    "<": lambda a, b: _truth((d := a - b) < -EXACTLY, d),
    "<=": lambda a, b: _truth((d := a - b) <= EXACTLY, d),
    ">": lambda a, b: _truth((d := a - b) > EXACTLY, d),
    ">=": lambda a, b: _truth((d := a - b) >= -EXACTLY, d),
    "in": lambda x, *choices: _truth(np.isin(x, choices), x),
    "not in": lambda x, *choices: TRUE - _truth(np.isin(x, choices), x),
}
_OF_TRUTHS: dict[str, Callable[..., Any]] = {
    "and": lambda *parts: reduce(np.minimum, parts),
    "or": lambda *parts: reduce(np.maximum, parts),
    "not": partial(np.subtract, TRUE),
}
_CONDITIONS = {
    *_OF_TRUTHS,
    "missing",
    "is",
    "near",
    "==",
    "!=",
    "<",
    "<=",
    ">",
    ">=",
    "in",
    "not in",
}


def is_condition(node: Node) -> bool:
    return isinstance(node, Call) and node.operation in _CONDITIONS


def compile_number(node: Node) -> Compiled:
    compiled = _compile(node)
    return (lambda scope: _AS_NUMBER[compiled(scope)]) if is_condition(node) else compiled


def compile_truth(node: Node) -> Compiled:
    return _compile(node if is_condition(node) else Call("!=", (node, Constant(0.0))))


def evaluate(node: Node, scope: Scope) -> Numbers:
    with np.errstate(all="ignore"):
        return np.asarray(compile_number(node)(scope))


def broken(test: Node, scope: Scope) -> Flags:
    return np.asarray(evaluate(test, scope) == 0)


def _compile(node: Node) -> Compiled:
    match node:
        case Constant(value):
            number = np.float64(number_of(value))
            return lambda scope: number
        case Name(name):
            return lambda scope: scope[name]
        case Call("local", (moment, Constant(str(zone)))):
            inner = compile_number(moment)
            return lambda scope: _local(inner(scope), zone)
        case Call("lookup" | "bins" as kind, (source, Call(_, keys), Call(_, values))):
            entries = (np.array([evaluate(each, {}) for each in part]) for part in (keys, values))
            return (_lookup if kind == "lookup" else _bins)(compile_number(source), *entries)
    if node.operation in _OF_TRUTHS:
        function, parts = _OF_TRUTHS[node.operation], list(map(compile_truth, node.arguments))
    else:
        function, parts = _OF_NUMBERS[node.operation], list(map(compile_number, node.arguments))
    return lambda scope: function(*(part(scope) for part in parts))


def _lookup(source: Compiled, keys: Numbers, values: Numbers) -> Compiled:
    """A blank may be a key. A key that is not listed gives a blank."""
    order = np.argsort(keys := np.fmin(keys, np.inf))
    keys, values = keys[order], values[order]

    def find(scope: Scope) -> Any:
        wanted = np.fmin(source(scope), np.inf)
        places = np.searchsorted(keys[:-1], wanted)
        return np.where(keys[places] == wanted, values[places], np.nan)

    return find


def _bins(source: Compiled, edges: Numbers, values: Numbers) -> Compiled:
    """Each edge is the least number of the bin above it."""

    def find(scope: Scope) -> Any:
        numbers = source(scope)
        return values[np.searchsorted(edges - EXACTLY, numbers, "right")] + 0 * numbers

    return find
