"""The precision at which a column was recorded."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Values = TypeVar("Values", Tensor, NDArray[np.float64])

_MOST_DECIMALS = 10  # with more, a column was not rounded
_FEWEST_FOR_STRIDE = 8  # fewer values share a divisor by chance


@dataclass(frozen=True)
class Grid:
    """The values (origin + k * stride) / 10**decimals. A stride of 0 means no rounding."""

    decimals: int
    stride: int
    origin: int

    @property
    def step(self) -> float:
        return self.stride / 10.0**self.decimals

    def snap(self, values: Values) -> Values:
        if not self.stride:
            return values
        unit = 10.0**self.decimals
        units = values * unit
        if (self.stride, self.origin) == (1, 0):
            # Adding 0 turns a negative zero into a plain one.
            return (units.round() + 0.0) / unit
        return (((units - self.origin) / self.stride).round() * self.stride + self.origin) / unit


UNROUNDED = Grid(0, 0, 0)
# Columns that are modelled as their gap from another: both positions, and the first's precision.
Anchors = tuple[tuple[int, int, Grid], ...]


def as_gaps(values: Tensor, anchors: Anchors) -> Tensor:
    """`values` is [rows, columns]."""
    gaps = values.clone()
    for index, anchor, grid in anchors:
        gaps[:, index] = grid.snap(values[:, index] - values[:, anchor])
    return gaps


def find_grid(values: Tensor) -> Grid:
    distinct = values.unique().numpy()
    for decimals in range(_MOST_DECIMALS + 1):
        units = np.round(distinct * 10.0**decimals)
        if np.abs(units).max() >= 2**52:
            break
        if np.allclose(units / 10.0**decimals, distinct, rtol=1e-14, atol=0):
            whole = units.astype(np.int64)
            enough = len(whole) >= _FEWEST_FOR_STRIDE
            stride = max(1, int(np.gcd.reduce(np.diff(whole)))) if enough else 1
            return Grid(decimals, stride, int(whole[0] % stride))
    return UNROUNDED
