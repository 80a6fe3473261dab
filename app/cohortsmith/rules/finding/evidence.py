"""The rows that are searched, and when their agreement with a rule is more than chance."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cohortsmith.rules.columns import Flags, Numbers, Positions, RuleColumn
from cohortsmith.rules.rows import Rows

# For each kind of rule, so that under 1 table in 100 gets a false one of any kind.
_FALSE_RATE = 3e-4
MOST_BROKEN = 0.01  # of the rows: a rule that more break is no rule with typing errors
_HEAD = 300


@dataclass(frozen=True)
class Search:
    """`columns` are in the order in which they are made. `visit` names the visit's column."""

    rows: Rows
    columns: Sequence[RuleColumn]
    visit: str | None = None

    def without(self, names: Iterable[str]) -> "Search":
        gone = set(names)
        return Search(self.rows, [c for c in self.columns if c.name not in gone], self.visit)

    @cached_property
    def head(self) -> Positions:
        """A few rows from all over the table, on which most candidates fail at little cost."""
        return np.random.default_rng(0).permutation(len(self.rows))[:_HEAD]

    @cached_property
    def distinct(self) -> dict[str, tuple[Numbers, Positions]]:
        """Each column's values, with any blank last, and each row's place among them."""
        return {c.name: np.unique(self.rows[c.name], return_inverse=True) for c in self.columns}

    def count_values(self, column: RuleColumn) -> int:
        return int(np.count_nonzero(~np.isnan(self.distinct[column.name][0])))

    def sharing(self, column: RuleColumn) -> Positions:
        """How many subjects hold each distinct value."""
        values, places = self.distinct[column.name]
        pairs = np.unique(self.rows.subjects * len(values) + places)
        return np.bincount(pairs % len(values), minlength=len(values))

    def matrix(self, columns: Sequence[RuleColumn], rows: Positions | Flags) -> Numbers:
        return np.column_stack([self.rows[column.name][rows] for column in columns])

    @cached_property
    def weight(self) -> float:
        """A subject's rows are alike, so together they count as one."""
        return float(self.rows.is_first.mean())

    def is_convincing(self, log_chance: float, candidates: float, breaks: int = 0) -> bool:
        """`log_chance` is that of the agreement, were the rows independent and the rule false."""
        if breaks > MOST_BROKEN * len(self.rows):
            return False
        # Any few rows could have been the exceptions.
        allowed = math.log(_FALSE_RATE / max(candidates, 1)) - breaks * math.log(len(self.rows))
        return log_chance * self.weight <= allowed


def simplest_between(low: float, high: float, usual: Sequence[float] = ()) -> float | None:
    """The first of the `usual` numbers in this range, or else the one with the fewest digits."""
    if not low <= high or not math.isfinite(high - low):
        return None
    if found := [each for each in (0.0, *usual) if low <= each <= high]:
        return found[0]
    middle = (low + high) / 2
    for decimals in range(-math.ceil(math.log10(max(abs(low), abs(high)))), 300):
        for rounded in (round(middle, decimals), round(2 * middle, decimals) / 2):
            if low <= rounded <= high:
                return rounded
    return middle
