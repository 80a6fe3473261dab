"""Each row's score for a network's outputs: its mean is 0 at the truth, and its size about 1.

Bounded scores seldom need clipping, which would bias a fit against rare outcomes.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from cohortsmith.frengression.data.scale import Scale
from cohortsmith.frengression.numerics import normal

_FURTHEST_RESIDUAL = 2.0  # Huber's bound, which clips one normal residual in twenty
# 2.5 squared, and a normal square's mean when cut there.
_LARGEST_SQUARE, _MEAN_SQUARE = 6.25, 0.978
_NARROW = 0.1  # a narrower stretch is as good as its midpoint
_LEAST_CURVATURE = 0.02  # so that a rare state's steps are not all noise


@dataclass(frozen=True)
class Output:
    """What is known without the rows. It `reads` so many of the first inputs.

    Its score has about this `variance`, stays within `bound`, and falls by `curvature` for each
    unit that the output is too high. `reach` scales how far its weights are expected to move.
    """

    reads: int
    start: float
    variance: float
    curvature: float
    bound: float = 1.0
    reach: float = 1.0


class Target(Protocol):
    @property
    def outputs(self) -> list[Output]: ...

    def scores(self, outputs: Tensor) -> Tensor:
        """[rows, outputs], and 0 for a row that says nothing."""

    def units(self, intercepts: Tensor) -> Tensor:
        """The present length of a unit of each output."""


class ResponseTarget(Target, Protocol):
    def information(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """[rows] each: the first output's `curvature` and `variance` where it has these values."""


class _FixedUnits:
    def units(self, intercepts: Tensor) -> Tensor:
        return torch.ones_like(intercepts)


@dataclass(frozen=True)
class Latent:
    """A normal that is known to lie between `low` and `high`: its location and log spread.

    That covers exact, rounded, clamped and ordinal values. A `share` of rows are `scored`.
    """

    low: Tensor
    high: Tensor
    scored: Tensor
    share: float
    reads: int
    spread_reads: int

    @staticmethod
    def of(
        values: Tensor, scale: Scale, share: float, reads: int, spread_reads: int = 0
    ) -> "Latent":
        low, high = (end.clamp(-30, 30) for end in scale.encode(values.nan_to_num(0.0)))
        return Latent(low, high, ~values.isnan(), share, reads, spread_reads)

    @property
    def outputs(self) -> list[Output]:
        return [
            Output(self.reads, 0.0, 0.23 * self.share, 0.48 * self.share),
            Output(self.spread_reads, 0.0, 0.06 * self.share, 0.36 * self.share, reach=1.5),
        ]

    def residuals(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The expected standardised residual, and its square."""
        location, spread = outputs[:, 0], outputs[:, 1].clamp(-5, 1).exp()
        low, high = (self.low - location) / spread, (self.high - location) / spread
        mean = (low + high) / 2
        square = mean.square()
        wide = (high - low > _NARROW).nonzero()[:, 0]
        zero = torch.zeros((), dtype=torch.float64)
        mean[wide], variance = normal.truncated_moments(low[wide], high[wide], zero, zero + 1)
        square[wide] = mean[wide].square() + variance
        return mean, square

    def scores(self, outputs: Tensor) -> Tensor:
        mean, square = self.residuals(outputs)
        location = mean.clamp(-_FURTHEST_RESIDUAL, _FURTHEST_RESIDUAL) / _FURTHEST_RESIDUAL
        spread = (square.clamp(max=_LARGEST_SQUARE) - _MEAN_SQUARE) / 5
        return torch.stack([location, spread], 1) * self.scored[:, None]

    def units(self, intercepts: Tensor) -> Tensor:
        return torch.stack([intercepts[1].clamp(-4, 1).exp(), intercepts.new_ones(())])

    def information(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        location, ones = self.outputs[0], torch.ones_like(outputs[:, 0])
        return location.curvature * ones, location.variance * ones


@dataclass(frozen=True)
class Exceedance(_FixedUnits):
    """Whether a normal of spread 1 lies `above` a threshold: its location."""

    above: Tensor
    scored: Tensor
    share: float
    reads: int
    threshold: Tensor

    @property
    def outputs(self) -> list[Output]:
        chance, slope = float(normal.cdf(self.threshold)), float(normal.density(self.threshold))
        variance, slope = chance * (1 - chance), max(slope, 2 * _LEAST_CURVATURE)
        return [Output(self.reads, 0.0, variance * self.share, slope * self.share)]

    def scores(self, outputs: Tensor) -> Tensor:
        chances = normal.cdf(outputs - self.threshold)
        return (self.above.double()[:, None] - chances) * self.scored[:, None]

    def information(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        chances = normal.cdf(latents := outputs[:, 0] - self.threshold)
        return normal.density(latents) * self.share, chances * (1 - chances) * self.share


@dataclass(frozen=True)
class States(_FixedUnits):
    """The logits of all states; for two, that of the second alone."""

    states: Tensor
    scored: Tensor
    shares: Tensor
    reads: int

    @property
    def outputs(self) -> list[Output]:
        shares, logits = self.shares, self.shares.log()
        variances = shares * (1 - shares)
        if len(shares) == 2:
            logits, variances, curvatures = logits.diff(), variances[1:], variances[1:]
        else:
            curvatures = shares
        bound = 1.0 if len(shares) == 2 else 1.2
        return [
            Output(self.reads, start, variance, max(curvature, _LEAST_CURVATURE), bound, 2.5)
            for start, variance, curvature in torch.stack(
                [logits, variances, curvatures], 1
            ).tolist()
        ]

    def scores(self, outputs: Tensor) -> Tensor:
        held = (self.states[:, None] == torch.arange(len(self.shares))).double()
        scores = (
            held[:, 1:] - outputs.sigmoid() if held.shape[1] == 2 else held - outputs.softmax(1)
        )
        return scores * self.scored[:, None]


@dataclass(frozen=True)
class LogHazard(_FixedUnits):
    """The log relative hazard of rows at risk for `ticks`, with baseline hazard `each` in a tick.

    About `rate` of the rows, and `risk` of the subjects, have the event.
    """

    had_event: Tensor
    ticks: Tensor
    each: Tensor
    rate: float
    risk: float
    reads: int

    @property
    def outputs(self) -> list[Output]:
        return [Output(self.reads, 0.0, self.rate, self.rate, 1 + self.risk**2, 1.2)]

    def scores(self, outputs: Tensor) -> Tensor:
        expected = self.ticks * -torch.expm1(-self.each * outputs[:, 0].clamp(max=12).exp())
        return (self.had_event.double() - expected).clamp(min=-4)[:, None]

    def information(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's expected events, which level off, since a subject has at most one."""
        usual = -math.log1p(-min(self.risk, 0.99))
        events = -torch.expm1(-usual * outputs[:, 0].clamp(max=12).exp())
        events = events * self.rate / events.mean().clamp(min=1e-12)
        return events, events
