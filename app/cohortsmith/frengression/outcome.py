"""One outcome: Y = f(x, h(z, x, xi)), for each member of the ensemble."""

from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from cohortsmith.frengression import normal
from cohortsmith.frengression.margin import Curve, Margin, PreAdditiveMargin
from cohortsmith.frengression.network import Network
from cohortsmith.frengression.response import Response
from cohortsmith.frengression.spline import Spline

_MOST_INTERACTIONS = 24


@dataclass(frozen=True)
class Inputs:
    """Features [members or 1, rows, width]. `covariates` includes the modifiers.

    `treatments` has an entry for each treatment. `clones` holds further covariates for each
    row, drawn with the same modifiers, where the outcome is recalibrated as it is drawn.
    """

    treatments: tuple[Tensor, ...]
    modifiers: Tensor
    covariates: Tensor
    clones: tuple[Tensor, ...] = ()

    def take(self, rows: Tensor) -> "Inputs":
        """From shared rows to the rows [members or 1, batch]."""
        return Inputs(
            tuple(part[0][rows] for part in self.treatments),
            self.modifiers[0][rows],
            self.covariates[0][rows],
            tuple(clone[0][rows] for clone in self.clones),
        )

    def for_margin(self) -> Tensor:
        return torch.cat([*self.treatments, self.modifiers], 2)

    def for_association(self, covariates: Tensor | None = None) -> Tensor:
        return torch.cat(
            [*self.treatments, self.covariates if covariates is None else covariates], 2
        )

    def contrasts(self) -> Tensor:
        """The directions in which the mean is corrected: 1, modifiers, treatments, products."""
        pairs = [*combinations(self.treatments, 2), *((t, self.modifiers) for t in self.treatments)]
        products = [(a[..., :, None] * b[..., None, :]).flatten(2) for a, b in pairs]
        if sum(product.shape[2] for product in products) > _MOST_INTERACTIONS:
            products = []
        ones = self.modifiers.new_ones(*self.modifiers.shape[:2], 1)
        return torch.cat([ones, self.modifiers, *self.treatments, *products], 2)


@dataclass(frozen=True)
class Law:
    """The law of an outcome for each member and row, as an increasing function of xi."""

    response: Response
    margin: Curve
    association: Spline
    clones: tuple[Spline, ...] = ()

    def eta(self, xi: Tensor) -> Tensor:
        """h's output, mapped through its own distribution among the clones if there are any.

        The subject is one of the m + 1, at random as far as anyone can tell, so the score is a
        draw from their equal mixture. That mixture's distribution function makes it exactly
        uniform, for any m.
        """
        score = self.association(xi)
        if not self.clones:
            return score
        below = sum((normal.cdf(clone.inverse(score)) for clone in self.clones), normal.cdf(xi))
        return normal.quantile(below / (len(self.clones) + 1))

    def values(self, xi: Tensor) -> Tensor:
        """[members, draws, rows], from xi of that shape or with 1 along any axis."""
        return self.response.scale.decode(self.margin(self.eta(xi)))

    def xi_at(self, latent: Tensor) -> Tensor:
        """The xi that gives this latent, before any recalibration."""
        return self.association.inverse(self.margin.inverse(latent))

    def exceedance(self) -> Tensor:
        """[members, levels - 1, rows]: the probability of lying above each threshold."""
        return normal.cdf(-self.xi_at(self.response.thresholds.to(self.association.slopes.device)))

    @property
    def has_closed_form(self) -> bool:
        return self.response.levels is not None and not self.clones

    def mean(self, nodes: int = 48) -> Tensor:
        """[members, rows]."""
        if (levels := self.response.levels) is not None and self.has_closed_form:
            return levels[0] + levels.diff() @ self.exceedance().double()
        points, weights = normal.quadrature(nodes)
        parts = zip(points.split(8), weights.double().split(8), strict=True)
        return torch.stack([shares @ self.values(xi[None, :, None]) for xi, shares in parts]).sum(0)


@dataclass(frozen=True)
class Outcome:
    """`correction` [members, contrasts] is the cross-fitted shift of f, where there is one."""

    response: Response
    margin: Margin
    association: Network
    correction: Tensor | None = None

    @property
    def keeps_margin(self) -> bool:
        """Whether f stands as it is, so that h alone is recalibrated, against clones."""
        return isinstance(self.margin, PreAdditiveMargin)

    def curve(self, inputs: Inputs) -> Curve:
        curve = self.margin.at(inputs.for_margin())
        if self.correction is None:
            return curve
        return curve.shifted((inputs.contrasts() @ self.correction[:, :, None]).mT)

    def law(self, inputs: Inputs) -> Law:
        own, *clones = (
            Spline.from_outputs(self.association(inputs.for_association(covariates)))
            for covariates in (None, *(inputs.clones if self.keeps_margin else ()))
        )
        return Law(self.response, self.curve(inputs), own, tuple(clones))
