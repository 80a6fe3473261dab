"""What ties an outcome to the past: an increasing map of its noise, for each particle."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression import normal
from cohortsmith.frengression.folds import MEMBERS
from cohortsmith.frengression.spline import Spline
from cohortsmith.frengression.walk import Walk, by_rows


def to_exponential(normals: Tensor) -> Tensor:
    exponential: Tensor = -torch.special.log_ndtr(-normals.double())
    return exponential


def to_normal(exponential: Tensor) -> Tensor:
    return normal.quantile(-torch.expm1(-exponential))


@dataclass(frozen=True)
class HazardScore:
    """The event's time on the baseline hazard's clock, as a normal score."""

    relative: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return to_normal(to_exponential(points) / self.relative)


Score = Spline | HazardScore


def chance_below(score: Score, heights: Tensor, shape: torch.Size) -> Tensor:
    """For particles in this shape, from heights that may have 1 in place of particles."""
    if isinstance(score, HazardScore):
        return -torch.expm1(-to_exponential(heights) * score.relative.view(shape))
    return normal.cdf(score.inverse(by_rows(heights.float().expand(shape))).double()).view(shape)


def normal_score(location: Tensor, spread: float) -> Spline:
    """From flat rows."""
    intercepts = by_rows(location).float()
    return Spline(intercepts, torch.full_like(intercepts, spread), 1.0)


def unrelated(walk: Walk) -> Spline:
    return normal_score(torch.zeros(walk.noise.rows), 1.0)


def ranked(values: Tensor, quantiles: Tensor) -> Tensor:
    """Normal scores of mid-ranks among evenly spaced `quantiles`. A missing value scores 0."""
    values = values.contiguous()
    sides = [torch.searchsorted(quantiles, values, right=right) for right in (False, True)]
    scores = normal.quantile((sides[0] + sides[1] + 1).double() / (2 * len(quantiles) + 2))
    return scores.masked_fill(values.isnan(), 0.0)


@dataclass(frozen=True)
class Copula:
    """A Gaussian copula in h's place.

    `columns` count through the baseline, then through the visits' covariates. `quantiles` is
    [visits, columns, points], `weights` [visits, columns] and `spreads` [visits].
    """

    columns: tuple[int, ...]
    quantiles: Tensor
    weights: Tensor
    spreads: Tensor

    def score(self, walk: Walk, visit: int) -> Spline:
        values = torch.cat([walk.baseline.T, walk.covariates])[list(self.columns)]
        scores = torch.stack(list(map(ranked, values, self.quantiles[visit])))
        return normal_score(self.weights[visit] @ scores, float(self.spreads[visit]))


def by_particle(flat: Tensor, subjects: int) -> Tensor:
    """Rows lie as [members, particles, subjects of each member]. The subject is particle 0."""
    return flat.reshape(MEMBERS, -1, subjects // MEMBERS)
