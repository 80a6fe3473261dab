"""One outcome: Y = f(x, h(z, x, xi)), for each member of the ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from cohortsmith.frengression import normal
from cohortsmith.frengression.laws import Levels, integrated_mean
from cohortsmith.frengression.margin import Curve, Margin, PreAdditiveMargin
from cohortsmith.frengression.network import Network
from cohortsmith.frengression.response import Response
from cohortsmith.frengression.spline import Spline

_MOST_INTERACTIONS = 24


@dataclass(frozen=True)
class Inputs:
    """Features [members or 1, rows, width]. `covariates` includes the modifiers.

    `treatments` has an entry for each treatment so far. `past` is `times` columns that say when
    this is, then earlier treatments.
    """

    treatments: tuple[Tensor, ...]
    past: Tensor
    times: int
    modifiers: Tensor
    covariates: Tensor

    @staticmethod
    def join(parts: Sequence["Inputs"]) -> "Inputs":
        """The rows of each in turn."""
        columns = zip(*(part._tensors for part in parts), strict=True)
        return parts[0]._with([torch.cat(column, 1) for column in columns])

    @property
    def _tensors(self) -> list[Tensor]:
        return [*self.treatments, self.past, self.modifiers, self.covariates]

    def _with(self, tensors: list[Tensor]) -> "Inputs":
        *treatments, past, modifiers, covariates = tensors
        return Inputs(tuple(treatments), past, self.times, modifiers, covariates)

    def take(self, rows: Tensor) -> "Inputs":
        """From shared rows to the rows [members or 1, batch]."""
        return self._with([part[0][rows] for part in self._tensors])

    def dealt(self, members: int) -> "Inputs":
        """From rows that lie member by member."""
        return self._with([part[0].unflatten(0, (members, -1)) for part in self._tensors])

    @property
    def leading(self) -> int:
        """How many of h's inputs are set by an intervention. They are never shrunk or screened."""
        return sum(part.shape[2] for part in (*self.treatments, self.past))

    @property
    def untreated(self) -> int:
        """How many contrasts hold no present treatment."""
        return 1 + self.modifiers.shape[2] + self.past.shape[2]

    def for_margin(self) -> Tensor:
        return torch.cat([*self.treatments, self.past, self.modifiers], 2)

    def for_association(self) -> Tensor:
        return torch.cat([*self.treatments, self.past, self.covariates], 2)

    def contrasts(self) -> Tensor:
        """The directions in which a fit is corrected: the untreated, treatments, and products."""
        pairs = [*combinations(self.treatments, 2), *((t, self.modifiers) for t in self.treatments)]
        if sum(a.shape[2] * b.shape[2] for a, b in pairs) > _MOST_INTERACTIONS:
            pairs = []
        # Centred, so that they are each time's departure from the effect on average.
        times = self.past[..., : self.times] - 1 / (self.times + 1)
        pairs += [(part, times) for part in self.treatments]
        products = [(a[..., :, None] * b[..., None, :]).flatten(2) for a, b in pairs]
        ones = self.modifiers.new_ones(*self.modifiers.shape[:2], 1)
        return torch.cat([ones, self.modifiers, self.past, *self.treatments, *products], 2)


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

    def curve(self, inputs: Inputs) -> Curve:
        curve = self.margin.at(inputs.for_margin())
        if self.correction is None:
            return curve
        return curve.shifted((inputs.contrasts() @ self.correction[:, :, None]).mT)

    def score(self, inputs: Inputs) -> Spline:
        """h, as a function of xi."""
        return Spline.from_outputs(self.association(inputs.for_association()))

    def law(self, inputs: Inputs) -> Law:
        return Law(self.response, self.curve(inputs), self.score(inputs))
