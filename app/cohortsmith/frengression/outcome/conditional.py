"""One outcome given its past, Y = f(x, h(z, x, ξ)), for each member of the ensemble."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.numerics.network import Network
from cohortsmith.frengression.numerics.spline import Spline
from cohortsmith.frengression.outcome.association import association_at
from cohortsmith.frengression.outcome.distributions import Levels, integrated_mean
from cohortsmith.frengression.outcome.margin import Curve, Margin, PreAdditiveMargin
from cohortsmith.frengression.outcome.response import Response


@dataclass(frozen=True)
class Carried:
    """With this `chance`, an outcome is its last `value`. All three are [members, 1, rows]."""

    value: Tensor
    latent: Tensor
    chance: Tensor


@dataclass(frozen=True)
class Law:
    """The law of an outcome for each member and row, as an increasing function of xi.

    Without an `association` it is the margin alone, a function of eta. A value that may be
    `carried` forward takes a stretch of xi to itself, in its place in the order.
    """

    response: Response
    margin: Curve
    association: Spline | None = None
    carried: Carried | None = None

    def latents(self, xi: Tensor) -> Tensor:
        if self.carried is None:
            return self.margin(self.association(xi) if self.association else xi)
        repeats, xi = self._split(self.carried, xi)
        return torch.where(repeats, self.carried.latent, self._fresh.latents(xi))

    def values(self, normals: Tensor) -> Tensor:
        if self.carried is None:
            return self.response.scale.decode(self.latents(normals))
        repeats, xi = self._split(self.carried, normals)
        return torch.where(repeats, self.carried.value, self._fresh.values(xi))

    def xi_at(self, latent: Tensor) -> Tensor:
        if self.carried is None:
            eta = self.margin.inverse(latent)
            return self.association.inverse(eta) if self.association else eta
        below, passed = (
            normal.cdf(self._fresh.xi_at(latent).double()),
            latent >= self.carried.latent,
        )
        return normal.quantile(below.lerp(passed.double(), self.carried.chance)).float()

    @property
    def _fresh(self) -> "Law":
        return replace(self, carried=None)

    def _split(self, carried: Carried, xi: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each draw repeats the last value, and otherwise its xi among fresh values."""
        below = normal.cdf(self._fresh.xi_at(carried.latent).double()) * (1 - carried.chance)
        place = normal.cdf(xi.double())
        fresh = (place - carried.chance * (place > below)) / (1 - carried.chance)
        return (place > below) & (place < below + carried.chance), normal.quantile(fresh).float()

    def exceedance(self) -> Tensor:
        """[members, levels - 1, rows]: the probability of lying above each threshold."""
        return normal.cdf(-self.xi_at(self.response.thresholds))

    def discrete(self) -> Levels | None:
        levels = self.response.levels
        return None if levels is None else Levels(levels, self.exceedance())

    def exact_mean(self) -> Tensor | None:
        return levels.mean() if (levels := self.discrete()) else None

    def mean(self, nodes: int = 48) -> Tensor:
        if self.carried is None:
            return integrated_mean(self, nodes)
        return self._fresh.mean(nodes).lerp(self.carried.value[:, 0], self.carried.chance[:, 0])


@dataclass(frozen=True)
class Outcome:
    """`correction` [members, contrasts] is the cross-fitted shift of f, where there is one.

    `by_time` [members, times × features] gives h a slope in the baseline at each time. An outcome
    that may be carried forward has its `position` among the outcomes.
    """

    response: Response
    margin: Margin
    association: Network
    correction: Tensor | None = None
    position: int | None = None
    by_time: Tensor | None = None

    @property
    def keeps_margin(self) -> bool:
        """Whether f stands as it is, so that h alone is recalibrated."""
        return isinstance(self.margin, PreAdditiveMargin)

    def f(self, inputs: Inputs) -> Curve:
        """η ↦ f(x, η), on the latent scale."""
        curve = self.margin.at(inputs.for_margin())
        if self.correction is None:
            return curve
        return curve.shifted((inputs.contrasts() @ self.correction[:, :, None]).mT)

    def h(self, inputs: Inputs) -> Spline:
        """ξ ↦ h(z, x, ξ)."""
        h = association_at(self.association, inputs.for_association())
        if self.by_time is None:
            return h
        products = inputs.by_time(self.by_time.shape[1] // inputs.times)
        return h.shifted((products @ self.by_time[:, :, None]).mT)

    def law(self, inputs: Inputs) -> Law:
        return Law(self.response, self.f(inputs), self.h(inputs), self._carried(inputs))

    def _carried(self, inputs: Inputs) -> Carried | None:
        if self.position is None:
            return None
        value, chance = inputs.carried.mT[:, 2 * self.position : 2 * self.position + 2].split(1, 1)
        if not chance.any():
            return None
        low, high = self.response.scale.encode(value)
        latent = (low.where(low.isfinite(), high) + high.where(high.isfinite(), low)) / 2
        return Carried(value, latent.float(), chance)
