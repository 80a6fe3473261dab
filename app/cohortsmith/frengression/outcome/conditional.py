"""One outcome given its past, Y = f(x, h(z, x, ξ)), for each member of the ensemble."""

from dataclasses import dataclass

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
class Law:
    """The law of an outcome for each member and row, as an increasing function of xi.

    Without an `association` it is the margin alone, a function of eta.
    """

    response: Response
    margin: Curve
    association: Spline | None = None

    def latents(self, xi: Tensor) -> Tensor:
        return self.margin(self.association(xi) if self.association else xi)

    def values(self, normals: Tensor) -> Tensor:
        return self.response.scale.decode(self.latents(normals))

    def xi_at(self, latent: Tensor) -> Tensor:
        eta = self.margin.inverse(latent)
        return self.association.inverse(eta) if self.association else eta

    def exceedance(self) -> Tensor:
        """[members, levels - 1, rows]: the probability of lying above each threshold."""
        device = self.margin.splines[0].slopes.device
        return normal.cdf(-self.xi_at(self.response.thresholds.to(device)))

    def discrete(self) -> Levels | None:
        levels = self.response.levels
        return None if levels is None else Levels(levels, self.exceedance())

    def exact_mean(self) -> Tensor | None:
        return levels.mean() if (levels := self.discrete()) else None

    def mean(self, nodes: int = 48) -> Tensor:
        return integrated_mean(self, nodes)


@dataclass(frozen=True)
class Outcome:
    """`correction` [members, contrasts] is the cross-fitted shift of f, where there is one."""

    response: Response
    margin: Margin
    association: Network
    correction: Tensor | None = None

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
        return association_at(self.association, inputs.for_association())

    def law(self, inputs: Inputs) -> Law:
        return Law(self.response, self.f(inputs), self.h(inputs))
