"""Laws of an outcome, one for each member and row, as increasing functions of a standard normal."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.numerics import normal


class Distribution(Protocol):
    def values(self, normals: Tensor) -> Tensor:
        """[members, draws, rows], from standard normals of that shape or with 1 along any axis."""

    def mean(self) -> Tensor:
        """[members, rows]."""

    def exact_mean(self) -> Tensor | None:
        """The mean, where it needs no integration."""

    def discrete(self) -> "Levels | None":
        """The same law as probabilities, if it has levels."""


def integrated_mean(law: Distribution, nodes: int = 48) -> Tensor:
    if (exact := law.exact_mean()) is not None:
        return exact
    points, weights = normal.quadrature(nodes)
    parts = zip(points.split(8), weights.double().split(8), strict=True)
    return torch.stack([shares @ law.values(xi[None, :, None]) for xi, shares in parts]).sum(0)


@dataclass(frozen=True)
class Levels:
    """`above` [members, levels - 1, rows] is the chance of exceeding each level but the last."""

    levels: Tensor
    above: Tensor

    def values(self, normals: Tensor) -> Tensor:
        beyond = normal.cdf(-normals.double())
        passed = torch.zeros((), dtype=torch.long)
        for chance in self.above.split(1, 1):
            passed = passed + (beyond < chance)
        return self.levels[passed]

    def mean(self) -> Tensor:
        return self.levels[0] + self.levels.diff() @ self.above.double()

    def exact_mean(self) -> Tensor:
        return self.mean()

    def discrete(self) -> "Levels":
        return self


@dataclass(frozen=True)
class Sample:
    """Weighted draws. `ordered` and `upto`, their summed weights, are [members, rows, k]."""

    ordered: Tensor
    upto: Tensor

    @staticmethod
    def of(draws: Tensor, weights: Tensor) -> "Sample":
        """From [members, k, rows]."""
        ordered, order = draws.mT.sort(2)
        upto = weights.mT.gather(2, order).cumsum(2)
        return Sample(ordered, (upto / upto[..., -1:]).contiguous())

    def values(self, normals: Tensor) -> Tensor:
        wanted = normal.cdf(normals.double()).mT.expand(*self.upto.shape[:2], -1).contiguous()
        found = torch.searchsorted(self.upto, wanted).clamp(max=self.upto.shape[2] - 1)
        return self.ordered.gather(2, found).mT

    def mean(self) -> Tensor:
        return (self.ordered * self.upto.diff(prepend=torch.zeros_like(self.upto[..., :1]))).sum(2)

    def exact_mean(self) -> Tensor:
        return self.mean()

    def discrete(self) -> None:
        return None


@dataclass(frozen=True)
class Fixed:
    """An outcome that takes one value, such as a change from baseline at baseline."""

    value: float
    rows: int

    def values(self, normals: Tensor) -> Tensor:
        return self.mean()[:, None].expand(-1, normals.shape[1], -1)

    def mean(self) -> Tensor:
        return torch.full((MEMBERS, self.rows), self.value, dtype=torch.float64)

    def exact_mean(self) -> Tensor:
        return self.mean()

    def discrete(self) -> None:
        return None
