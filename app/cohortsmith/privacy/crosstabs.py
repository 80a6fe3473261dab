"""Noisy tables of coarsened columns, and private choices among them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.numerics import normal
from cohortsmith.privacy.marginals import complete, missing_share
from cohortsmith.privacy.mechanisms import Budget

_SCORE_UNIT = 16  # the mechanism takes whole numbers, so misfits are in sixteenths


@dataclass(frozen=True)
class Coarse:
    """A column in cells: its levels or the stretches up to each of `edges`, then missing values."""

    variable: Variable
    edges: Tensor
    shares: Tensor

    @staticmethod
    def of(variable: Variable, bins: int) -> "Coarse":
        if (scale := variable.scale) is None:
            return Coarse(variable, complete(variable).atoms[:-1], variable.shares)
        edges = scale.decode(normal.quantile(torch.arange(1, bins) / bins)).unique()
        edges = edges[edges < scale.limits[1]]
        below = torch.cat([normal.cdf(scale.encode(edges)[1]), edges.new_ones(1)])
        shares = below.diff(prepend=edges.new_zeros(1)).clamp(min=1e-9)
        if missing := missing_share(variable):
            shares = torch.cat([shares * (1 - missing), edges.new_tensor([missing])])
        return Coarse(variable, edges, shares)

    @property
    def size(self) -> int:
        return len(self.shares)

    def cells(self, values: Tensor) -> Tensor:
        """-1 for a missing value that has no cell."""
        absent = self.size - 1 if missing_share(self.variable) else -1
        return torch.bucketize(values.contiguous(), self.edges).masked_fill(values.isnan(), absent)

    def values(self, cells: Tensor, generator: torch.Generator) -> Tensor:
        if (scale := self.variable.scale) is None:
            return self.variable.atoms[cells]
        shares = self.shares / self.shares[: len(self.edges) + 1].sum()
        uniform = torch.rand(len(cells), generator=generator, dtype=torch.float64)
        latents = normal.quantile(shares.cumsum(0)[cells] - uniform * shares[cells])
        return scale.decode(latents).masked_fill(cells > len(self.edges), math.nan)


@dataclass(frozen=True)
class Coded:
    """Each row's cell among so many. A row with -1 is left out of any table of this column."""

    cells: Tensor
    size: int


def count(*columns: Coded) -> Tensor:
    flat, kept = torch.zeros_like(columns[0].cells), torch.ones_like(columns[0].cells).bool()
    for column in columns:
        flat, kept = flat * column.size + column.cells, kept & (column.cells >= 0)
    shape = [column.size for column in columns]
    return flat[kept].bincount(minlength=math.prod(shape)).view(shape)


def conditional(counts: Tensor, simpler: Tensor, most_each: int, budget: Budget) -> Tensor:
    """The law of the last axis given the others, shrunk to a `simpler` law as noise demands."""
    noise, noised = budget.spread(most_each), budget.noisy(counts, most_each)
    totals = noised.sum(-1, keepdim=True).clamp(min=0)
    departure = noised - totals * simpler
    freedom = counts.numel() - totals.numel()
    trust = (1 - freedom * noise**2 / departure.square().sum().clamp(min=1e-9)).clamp(min=0)
    smoothed = ((totals + noise) * simpler + trust * departure).clamp(min=0) + 1e-6 * simpler
    return smoothed / smoothed.sum(-1, keepdim=True)


def misfit(counts: Tensor, simpler: Tensor) -> Tensor:
    """How badly a law of the last axis fits a table."""
    return (_SCORE_UNIT * (counts - counts.sum(-1, keepdim=True) * simpler).abs().sum()).round()


def choose_worst(misfits: Tensor, most_each: int, budget: Budget) -> int:
    """A row moves a misfit by 1 in its own cell, and by 1 in all through the total."""
    return budget.choose(misfits, 2 * _SCORE_UNIT * most_each + 1)


def bins_for(rows: float, noise: float, axes: int) -> int:
    """As many as leave each cell of a table well above its noise."""
    return int(min(10, max(2, round((rows / (3 * noise)) ** (1 / axes)))))
