"""A piecewise-linear function that is evaluated at many points, by table in place of search."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Points = NDArray[np.float64]

_CELLS_A_KNOT = 8  # so that most cells hold no knot
_MOST_STEPS = 8  # past this, a binary search is quicker


class Polyline:
    """Knots never fall. The end segments are endless, and at a jump the later one holds.

    Even cells each list the first segment that reaches them; a point then steps past the few knots
    in its own cell. A binary search, which mispredicts at every level, is ten times as slow.
    """

    def __init__(self, knots: Tensor, heights: Tensor) -> None:
        widths, inner = knots.diff(), knots[1:-1]
        self._starts, self._heights = knots[:-1].numpy(), heights[:-1].numpy()
        self._slopes = torch.where(widths > 0, heights.diff() / widths, 0.0).numpy()
        # Nothing compares as past NaN, so no step leaves the last segment.
        self._ends = np.append(inner.numpy(), np.nan)
        self._low, high = (float(inner[0]), float(inner[-1])) if len(inner) else (0.0, 0.0)
        self._last_cell = _CELLS_A_KNOT * len(inner)
        self._density = self._last_cell / ((high - self._low) or 1.0)
        held = np.bincount(self._cells(inner.numpy()), minlength=self._last_cell + 1)
        self._first, self._steps = held.cumsum() - held, int(held.max())

    @np.errstate(invalid="ignore")  # NaN stays NaN
    def __call__(self, points: Points) -> Points:
        segments = self._segments(points)
        found: Points = points - self._starts.take(segments, mode="clip")
        found *= self._slopes.take(segments, mode="clip")
        found += self._heights.take(segments, mode="clip")
        return found

    def _cells(self, points: Points) -> NDArray[np.int64]:
        cells = points - self._low
        cells *= self._density
        return cells.clip(0, self._last_cell, cells).astype(np.int64)

    def _segments(self, points: Points) -> NDArray[np.int64]:
        if self._steps > _MOST_STEPS:
            return np.searchsorted(self._ends[:-1], points, "right")
        segments: NDArray[np.int64] = self._first.take(self._cells(points), mode="clip")
        for _ in range(self._steps):
            segments += points >= self._ends.take(segments, mode="clip")
        return segments
