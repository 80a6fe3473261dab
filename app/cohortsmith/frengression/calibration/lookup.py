"""Tables of increasing functions."""

from dataclasses import dataclass

import torch
from torch import Tensor

_FEWEST_IN_A_TAIL = 12  # effective particles; a tail's share from fewer is mostly noise
_SLOPE_KNOTS = 5  # one standard deviation, which steadies the slope


@dataclass(frozen=True)
class Lookup:
    """Function i is linear between `heights[i]`, at knots from `lows[i]` by `steps[i]`."""

    lows: Tensor
    steps: Tensor
    heights: Tensor

    def at(self, which: Tensor, points: Tensor) -> Tensor:
        count = self.heights.shape[1]
        place = (points - self.lows[which]) / self.steps[which]
        segment = place.floor().clamp(0, count - 2)
        first = which * count + segment.long()
        return torch.lerp(self.heights.take(first), self.heights.take(first + 1), place - segment)

    def inverse(self, heights: Tensor) -> Tensor:
        """[functions, count] from the same: each row under its own function."""
        found = torch.searchsorted(self.heights, heights.contiguous())
        segment = (found - 1).clamp(0, self.heights.shape[1] - 2)
        low, high = self.heights.gather(1, segment), self.heights.gather(1, segment + 1)
        place = segment + (heights - low) / (high - low).clamp(min=1e-9)
        return self.lows[:, None] + self.steps[:, None] * place


def straighten_tails(heights: Tensor, counts: Tensor) -> Tensor:
    """Continues each row [functions, knots] in a line, beyond where few particles stand behind it.

    Past its last particles, a pool's tail falls off faster than the population's.
    """
    knots, middle = torch.arange(heights.shape[1]), heights.shape[1] // 2
    thin = counts < _FEWEST_IN_A_TAIL
    outer = (knots + 1)[: middle - _SLOPE_KNOTS]
    low = (thin[:, : len(outer)] * outer).amax(1, keepdim=True)
    high = knots[-1] - (thin.flip(1)[:, : len(outer)] * outer).amax(1, keepdim=True)
    ends = (low, _SLOPE_KNOTS, knots < low), (high, -_SLOPE_KNOTS, knots > high)
    for end, inward, beyond in ends:
        slope = (heights.gather(1, end + inward) - heights.gather(1, end)) / inward
        heights = torch.where(beyond, heights.gather(1, end) + slope * (knots - end), heights)
    return heights
