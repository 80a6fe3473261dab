"""h, or what stands in its place: an increasing map of an outcome's noise, for each particle."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.numerics.spline import Spline
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.simulation.walk import Walk, by_rows
from cohortsmith.frengression.survival.hazards import CumulativeHazard


def to_exponential(normals: Tensor) -> Tensor:
    exponential: Tensor = -torch.special.log_ndtr(-normals.double())
    return exponential


def to_normal(exponential: Tensor) -> Tensor:
    return normal.quantile(-torch.expm1(-exponential))


@dataclass(frozen=True)
class HazardAssociation:
    """The event's time on the baseline hazard's clock, as a normal score."""

    relative: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return to_normal(to_exponential(points) / self.relative)


Association = Spline | HazardAssociation


def chance_below(h: Association, heights: Tensor, shape: torch.Size) -> Tensor:
    """For particles in this shape, from heights that may have 1 in place of particles."""
    if isinstance(h, HazardAssociation):
        return -torch.expm1(-to_exponential(heights) * h.relative.view(shape))
    return normal.cdf(h.inverse(by_rows(heights.float().expand(shape))).double()).view(shape)


def normal_association(location: Tensor, spread: float) -> Spline:
    """From flat rows."""
    intercepts = by_rows(location).float()
    return Spline(intercepts, torch.full_like(intercepts, spread), 1.0)


def unrelated(walk: Walk) -> Spline:
    return normal_association(torch.zeros(walk.noise.rows), 1.0)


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

    def h(self, walk: Walk, visit: int) -> Spline:
        values = torch.cat([walk.baseline.T, walk.covariates])
        for k, column in walk.model.design.plan.from_baseline(visit, "covariates").items():
            values[walk.baseline.shape[1] + k] = values[column]
        scores = torch.stack(list(map(ranked, values[list(self.columns)], self.quantiles[visit])))
        return normal_association(self.weights[visit] @ scores, float(self.spreads[visit]))


def by_particle(flat: Tensor, subjects: int) -> Tensor:
    """Rows lie as [members, particles, subjects of each member]. The subject is particle 0."""
    return flat.reshape(MEMBERS, -1, subjects // MEMBERS)


@dataclass(frozen=True)
class Dependence:
    """What stands in h's place. It reads a dose only within `dose_range`, where tables cover it."""

    strength: float = 1.0
    copula: Copula | None = None
    dose_range: tuple[int, float, float] | None = None

    def weaken(self, normals: Tensor, fresh: Tensor) -> Tensor:
        if self.strength == 1:
            return normals
        return self.strength * normals + math.sqrt(1 - self.strength**2) * fresh

    def needed(self, threshold: Tensor, fresh: Tensor) -> Tensor:
        """The normal that `weaken` takes to the threshold."""
        return (threshold - math.sqrt(1 - self.strength**2) * fresh) / max(self.strength, 1e-9)

    def h(self, walk: Walk, visit: int, index: int, inputs: Inputs) -> Spline:
        if self.copula:
            return self.copula.h(walk, visit)
        if not isinstance(outcome := walk.model.outcome(visit, index), Outcome):
            return unrelated(walk)
        if self.dose_range:
            dose, low, high = self.dose_range
            shown = [
                x.clamp(low, high) if k == dose else x for k, x in enumerate(inputs.treatments)
            ]
            inputs = replace(inputs, treatments=tuple(shown))
        return outcome.h(inputs)

    def hazard_association(
        self, walk: Walk, period: int, cause: int, fitted: CumulativeHazard
    ) -> Association:
        if self.copula is None:
            return HazardAssociation(fitted.scale)
        return unrelated(walk) if cause else self.copula.h(walk, period)
