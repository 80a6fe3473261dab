"""Increasing maps from a latent number to a value that looks like the column's own."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cohortsmith.frengression.data.grid import UNROUNDED, Grid, find_grid
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.numerics.polyline import Polyline

# A value that fewer subjects hold is smoothed away, so that it is not replayed.
FEWEST_SHARING = 5
_MOST_GROUPS = 400  # finer quantiles would only enlarge the stored model


@dataclass(frozen=True)
class Scale:
    """Linear between knots and beyond them, then bounded and rounded.

    Two knots with one value make a spike; two with one latent make a gap.
    """

    latents: Tensor
    values: Tensor
    limits: Tensor
    grid: Grid

    def decode(self, latent: Tensor) -> Tensor:
        least, most = self.limits.tolist()
        values = self._polyline(latent.numpy().astype(np.float64))
        return torch.from_numpy(self.grid.snap(values.clip(least, most, values)))

    @cached_property
    def _polyline(self) -> Polyline:
        return Polyline(self.latents, self.values)

    def encode(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of the stretch of latents that decode to each value."""
        least, most = self.limits
        values, half = values.clamp(least, most), self.grid.step / 2
        low = interpolate(values - half, self.values, self.latents, right=False)
        high = interpolate(values + half, self.values, self.latents, right=True)
        low = torch.where(values <= least, -math.inf, low)
        return low, torch.where(values >= most, math.inf, high)


def interpolate(points: Tensor, knots: Tensor, heights: Tensor, *, right: bool) -> Tensor:
    widths = knots.diff()
    slopes = torch.where(widths > 0, heights.diff() / widths, 0.0)
    found = torch.searchsorted(knots, points.contiguous(), right=right)
    segment = found.sub_(1).clamp_(0, len(widths) - 1)
    return heights.take(segment) + slopes.take(segment) * (points - knots.take(segment))


def linear_scale(values: Tensor) -> Scale:
    grid = find_grid(values)
    latents = torch.tensor([0.0, 1.0], dtype=torch.float64)
    return Scale(latents, values.mean() + latents * values.std(), _limits(values, grid), grid)


def quantile_scale(values: Tensor, *, keep_every_value: bool = False) -> Scale:
    """The scale that turns a standard normal into the smoothed distribution of `values`."""
    grid = UNROUNDED if keep_every_value else find_grid(values)
    ordered = values.sort().values
    count = len(ordered)
    limits = ordered[[0, -1]] if keep_every_value else _limits(values, grid)
    group = 1 if keep_every_value else max(FEWEST_SHARING, count // _MOST_GROUPS)
    ranks = torch.arange(count + 1, dtype=torch.float64)
    edges = normal.quantile(ranks / count).numpy()
    scores = normal.quantile((ranks[:-1] + 0.5) / count).numpy()
    data = ordered.clamp(limits[0], limits[1]).numpy()

    knots: list[tuple[float, float]] = []

    def smooth(start: int, stop: int) -> None:
        if stop - start >= group:
            for part in np.array_split(np.arange(start, stop), (stop - start) // group):
                knots.append((scores[part].mean(), data[part].mean()))

    distinct, starts, counts = np.unique(data, return_index=True, return_counts=True)
    spikes, done = counts >= group, 0
    for value, start, size in zip(distinct[spikes], starts[spikes], counts[spikes], strict=True):
        smooth(done, start)
        done = start + size
        knots += [(edges[start], value), (edges[done], value)]
    smooth(done, count)
    if not spikes[0]:
        knots.insert(0, (scores[0], data[0]))
    if not spikes[-1]:
        knots.append((scores[-1], data[-1]))
    latents, heights = torch.tensor(knots, dtype=torch.float64).T
    return Scale(latents.contiguous(), heights.cummax(0).values.contiguous(), limits, grid)


def _limits(values: Tensor, grid: Grid) -> Tensor:
    """The observed range. An end that few subjects hold moves inward to a round number."""
    ordered = values.sort().values
    depth = max(1, min(FEWEST_SHARING, len(values) // 2))
    ends, inner = ordered[[0, -1]], ordered[[depth - 1, -depth]]
    unit = 10.0 ** math.floor(math.log10(float(ends[1] - ends[0]) / 30))
    rounded = torch.stack([(ends[0] / unit).ceil(), (ends[1] / unit).floor()]) * unit
    # Rounding must not cut into the crowded end of a skewed column.
    halfway = (ends + inner) / 2
    moved = torch.stack([rounded[0].minimum(halfway[0]), rounded[1].maximum(halfway[1])])
    return grid.snap(moved).clamp(ends[0], ends[1])
