"""Keeps rules in a set of rows while their columns are drawn one by one.

A computed column is overwritten. Where a test fails, the column just drawn is drawn again, which
gives its law within the rule and piles nothing on a bound. Only if that fails too does it take the
nearest value that passes.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cohortsmith.rules.columns import Flags, Numbers, Positions, RuleColumn
from cohortsmith.rules.evaluation import FALSE, TRUE, Compiled, Scope
from cohortsmith.rules.plan import Checkpoint, Plan
from cohortsmith.rules.terms import DRAWN, key

# From some rows and a count, to so many more draws [count, rows].
Redraw = Callable[[Positions, int], Numbers]

_REDRAWS = (3, 12, 48)  # in rounds, since most rows pass in the first


class Values(dict[str, Numbers]):
    """Fetches a value when it is first wanted."""

    def __init__(self, fetch: Callable[[str], Numbers]) -> None:
        super().__init__()
        self._fetch = fetch

    def __missing__(self, name: str) -> Numbers:
        self[name] = values = self._fetch(name)
        return values


class Keeper:
    """`known` gives the columns that the plan neither draws nor computes."""

    def __init__(self, plan: Plan, known: Callable[[str], Numbers], rows: int) -> None:
        self.plan, self.values, self._rows = plan, Values(known), rows
        self.failed = np.zeros(rows, np.bool_)
        # No draw can mend these, so trying again would be in vain.
        _passes(plan.start, self.values, rows, [])

    def settle(self, index: int, drawn: Numbers, redraw: Redraw | None) -> list[str]:
        """Takes a column's draws, and names the columns that now have their final `values`."""
        name, checkpoint = self.plan.drawn[index], self.plan.after[index]
        self.values[key(name, DRAWN)] = drawn
        tests = checkpoint.tests + checkpoint.preferences * (redraw is not None)
        failing = np.flatnonzero(~_passes(checkpoint, self.values, self._rows, tests))
        if name not in self.plan.whole and name not in self.plan.given:
            for count in _REDRAWS:
                if len(failing) and redraw:
                    failing = self._try(index, failing, redraw(failing, count), tests)
            for wanted in (tests, checkpoint.tests)[len(tests) == len(checkpoint.tests) :]:
                if len(failing):
                    failing = self._try(index, failing, self._nearest(index, failing), wanted)
        self.failed[failing] = True
        return [column.name for column, _ in checkpoint.computed]

    def reorder(self, rows: Positions, known: Callable[[str], Numbers]) -> None:
        old, self.values, self.failed = self.values, Values(known), self.failed[rows]
        self.values.update({name: values[rows] for name, values in old.items()})

    def _try(
        self, index: int, rows: Positions, choices: Numbers, tests: Sequence[Compiled]
    ) -> Positions:
        """Gives each row its first choice that passes, and returns the rows that have none."""
        own, checkpoint = key(self.plan.drawn[index], DRAWN), self.plan.after[index]
        trial = Values(lambda name: np.tile(self.values[name][rows], len(choices)))
        trial[own] = choices.ravel()
        passed = _passes(checkpoint, trial, choices.size, tests).reshape(choices.shape)
        found = passed.any(0)
        chosen = (passed.argmax(0) * len(rows) + np.arange(len(rows)))[found]
        for name in (own, *(column.name for column, _ in checkpoint.computed)):
            self.values[name] = values = self.values[name].copy()
            values[rows[found]] = trial[name][chosen]
        return rows[~found]

    def _nearest(self, index: int, rows: Positions) -> Numbers:
        """[choices, rows], the nearest to the draw first and a blank last."""
        column = self.plan.columns[self.plan.drawn[index]]
        drawn = self.values[key(column.name, DRAWN)][rows]
        near = Values(lambda name: self.values[name][rows])
        parts = [*column.possible, *_around(self.plan.after[index].bounds, column, near)]
        choices = np.stack([np.broadcast_to(part, drawn.shape) for part in parts])
        choices = np.where(np.isfinite(choices), choices, column.possible[0])
        # Text has no nearest, and a fixed order would favour one level.
        scattered = (choices + rows * 7919.0) * 0.618033988749895 % 1
        distances = np.where(np.isnan(drawn), scattered, abs(choices - drawn))
        order = np.argsort(distances if column.is_quantity else scattered, 0, kind="stable")
        blank = np.full((int(column.nullable), len(rows)), np.nan)
        return np.vstack([np.take_along_axis(choices, order, 0), blank])


def _around(bounds: Sequence[Compiled], column: RuleColumn, scope: Scope) -> Iterator[Numbers]:
    for bound in bounds if column.levels is None else ():
        with np.errstate(all="ignore"):
            value = column.rounded(bound(scope))
        step = column.step or 1e-6 * np.maximum(abs(value), 1)
        yield from (value, column.rounded(value - step), column.rounded(value + step))


def _passes(checkpoint: Checkpoint, scope: Values, rows: int, tests: Sequence[Compiled]) -> Flags:
    """Computes the checkpoint's columns into the `scope` first."""
    passed = np.ones(rows, np.bool_)
    with np.errstate(all="ignore"):
        for column, computations in checkpoint.computed:
            is_whole = key(column.name, DRAWN) not in checkpoint.reads
            values = np.full(rows, np.nan) if is_whole else scope[key(column.name, DRAWN)]
            for each in computations:
                applies, result = each.when(scope) == TRUE, column.rounded(each.value(scope))
                if each.presence.only:
                    values = np.where(applies, values, np.nan)
                if not each.presence.always:
                    applies = applies & ~np.isnan(values)
                values = np.where(applies, result, values)
            scope[column.name] = values
        for test in tests:
            passed &= test(scope) != FALSE
    return passed
