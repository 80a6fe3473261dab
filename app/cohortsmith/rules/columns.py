"""A column as rules see it: numbers, with dates as days since 1970 and NaN for a blank."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cohortsmith.spec.base import Level

Numbers = NDArray[np.float64]
Flags = NDArray[np.bool_]
Positions = NDArray[np.intp]
# A partial date is `opaque`: rules know only whether it is there.
Sort = Literal["number", "date", "text", "opaque"]

SECONDS_A_DAY = 86_400
FEWEST_SHARING = 5  # what fewer subjects share is theirs, and no rule may replay it
_TRIED_VALUES = 48  # an even spread over a range, where nothing likelier keeps a rule


@lru_cache(maxsize=4096)
def number_of(level: Level) -> float:
    """Text has the same number in every column and model, so that columns can be compared."""
    if isinstance(level, str):
        return float(int.from_bytes(hashlib.blake2b(level.encode(), digest_size=6).digest()))
    return float(level)


@dataclass(frozen=True)
class RuleColumn:
    """`rank` orders columns as they are made. Values are multiples of `step`, unless that is 0."""

    name: str
    sort: Sort
    rank: int = 0
    levels: tuple[Level, ...] | None = None
    ordered: bool = False
    step: float = 0.0
    span: tuple[float, float] | None = None
    nullable: bool = False
    varies: bool = False
    zone: str | None = None

    @property
    def is_quantity(self) -> bool:
        return self.sort in ("number", "date")

    @cached_property
    def labels(self) -> dict[float, Level]:
        return {number_of(level): level for level in self.levels or ()}

    @cached_property
    def possible(self) -> Numbers:
        if self.levels is not None:
            return np.array(list(self.labels))
        low, high = self.span or (0, 1)
        return np.unique(self.rounded(np.linspace(low, high, _TRIED_VALUES)))

    @property
    def tolerance(self) -> float:
        """How far rounding can have moved a value. Unrounded ones may have single precision."""
        largest = max(map(abs, self.span or (1,))) if self.sort == "number" else 0
        return max(self.step / 2, 1e-6 * largest if self.step < 1 else 0)

    def like(self, name: str, nullable: bool) -> "RuleColumn":
        return replace(self, name=name, nullable=nullable)

    def rounded(self, values: Numbers) -> Numbers:
        if not self.step or not self.is_quantity:
            return values
        scale = round(1 / self.step)
        return np.round(values * scale) / scale + 0.0
