"""Makes parts add up to a total that was made before them, as items do to a chosen score.

Computing the last part would heap every miss on it, and drawing again would seldom hit the total.
So all are drawn, and the difference is then shared among them a step at a time.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cohortsmith.rules.columns import Numbers, Positions
from cohortsmith.rules.evaluation import EXACTLY, broken, evaluate
from cohortsmith.rules.keeping import Values
from cohortsmith.rules.rule import Rule
from cohortsmith.rules.terms import call, names_in, parts_of
from cohortsmith.spec.expression import Call, Constant, Name, Node

_FEWEST_PARTS = 3  # with two, one is simply the rest
_MOST_ROUNDS = 100
_SHARE_A_MOVE = 0.25  # of what is lacking, so that no one part takes a large difference
_AT_AN_END = 0.3  # steps: a part at the end of its range is less likely to move, but can


@dataclass(frozen=True)
class Total:
    """`excess` is the parts' sum less the total, which is `name`."""

    rule: Rule
    name: str
    parts: list[str]
    excess: Node
    tolerance: float


@dataclass(frozen=True)
class Part:
    """One that is `divisible` can be stored with a fraction of its `step`."""

    low: float
    high: float
    step: float
    divisible: bool


def as_total(rule: Rule, drawn: Collection[str]) -> Total | None:
    """If it is a sum of several of the `drawn` columns, whose result is none of them."""
    match parts_of("or", rule.test)[-1] if rule.kind == "formula" else None:
        case Call("near", (Name(name), term, Constant(float(tolerance)))) if name not in drawn:
            parts = [each for each in names_in(term) if each in drawn]
            if len(parts) == len(set(parts)) >= _FEWEST_PARTS and _is_linear(term):
                return Total(rule, name, parts, call("-", term, Name(name)), tolerance)
    return None


def _is_linear(term: Node) -> bool:
    match term:
        case Call("+" | "-" | "negative", arguments):
            return all(map(_is_linear, arguments))
        case Call("*", (Constant(), rest)) | Call("*" | "/", (rest, Constant())):
            return _is_linear(rest)
    return not isinstance(term, Call)


def apportion(
    total: Total,
    parts: Sequence[Part],
    values: Mapping[str, Numbers],
    tests: Sequence[Node],
    uniform: Callable[[int], Numbers],
    *,
    is_rounded: bool,
) -> dict[str, Numbers]:
    """The parts' new values. No move breaks any of the `tests`. `uniform` gives a round's noise."""
    table = np.stack([values[name] for name in total.parts])
    low, high, step = np.array([(p.low, p.high, p.step) for p in parts]).T[..., None]
    ones = np.eye(len(parts) + 1)
    unit = Values(lambda n: ones[total.parts.index(n)] if n in total.parts else 0 * ones[0])
    slopes = (lambda each: each[:-1] - each[-1])(evaluate(total.excess, unit))[:, None]

    def scope(rows: Positions, own: Numbers) -> Values:
        return Values(lambda n: own[total.parts.index(n)] if n in total.parts else values[n][rows])

    rows = np.arange(table.shape[1])
    tolerance = total.tolerance * is_rounded + EXACTLY
    for turn in range(_MOST_ROUNDS):
        own = table[:, rows]
        excess = evaluate(total.excess, scope(rows, own))
        wanted = -excess / slopes
        room = np.floor(np.where(wanted > 0, high - own, own - low) / step + EXACTLY)
        helps = (abs(wanted) > step / 2 + EXACTLY) & (room > 0) & (abs(excess) > tolerance)
        if not (active := helps.any(0)).any():
            break
        rows, own, wanted, room = rows[active], own[:, active], wanted[:, active], room[:, active]
        spread = ((own - low + _AT_AN_END * step) * (high - own + _AT_AN_END * step)).clip(EXACTLY)
        weights = (np.sqrt(spread) * helps[:, active]).cumsum(0)
        chosen = (weights < uniform(turn)[rows] * weights[-1]).sum(0)
        moves = np.sign(wanted) * step * np.floor(_SHARE_A_MOVE * abs(wanted) / step).clip(1, room)
        places, moved = (chosen, np.arange(len(rows))), own.copy()
        moved[places] = (own + moves)[places].round(9)
        allowed = np.ones(len(rows), np.bool_)
        for test in tests:
            allowed &= ~broken(test, scope(rows, moved)) | broken(test, scope(rows, own))
        table[:, rows[allowed]] = moved[:, allowed]
    rows = np.arange(table.shape[1])
    excess = evaluate(total.excess, scope(rows, table))
    if (divisible := np.array([part.divisible for part in parts])[:, None]).any():
        # A total with a chosen margin is no whole number, so one part cannot be either.
        exact = table - excess / slopes
        fits = (low <= exact) & (exact <= high)
        rank = np.where(divisible, fits + (high - low) / (1 + (high - low).max()), -1)
        rows = np.flatnonzero(abs(excess) > tolerance)
        places = (rank.argmax(0)[rows], rows)
        table[places] = exact[places]
    return dict(zip(total.parts, table, strict=True))
