"""What a model keeps of the check: a few sums, and no subject's values."""

import math
from typing import Self

from pydantic import BaseModel, FiniteFloat, model_validator
from scipy.special import stdtrit

_FEWEST_SEEN = 5  # fewer give no usable variance


class ArmMeans(BaseModel):
    """One outcome's mean under each of the treatment's levels, and the estimates' covariance.

    `seen` counts each arm's subjects who have the outcome, and `clusters` theirs, if any.
    """

    means: list[FiniteFloat]
    covariance: list[list[FiniteFloat]]
    seen: list[int]
    clusters: list[int] | None = None

    @model_validator(mode="after")
    def _is_square(self) -> Self:
        lengths = {len(self.seen), len(self.covariance), *map(len, self.covariance)}
        if lengths | {len(self.clusters or self.seen)} != {len(self.means)}:
            raise ValueError("its parts differ in length")
        return self

    def can_contrast(self, treated: int, control: int) -> bool:
        return treated != control and all(
            arm < len(self.seen) and self.seen[arm] >= _FEWEST_SEEN for arm in (treated, control)
        )

    def difference(self, treated: int, control: int) -> float:
        return self.means[treated] - self.means[control]

    def reach(self, treated: int, control: int, level: float) -> float:
        """Half the interval's width. The smaller arm bounds Welch's degrees of freedom."""
        own, other = self.covariance[treated], self.covariance[control]
        variance = max(0.0, own[treated] + other[control] - 2 * own[control])
        units = self.clusters or self.seen
        freedom = min(units[treated], units[control]) - 1
        return float(stdtrit(freedom, (1 + level) / 2)) * math.sqrt(variance)
