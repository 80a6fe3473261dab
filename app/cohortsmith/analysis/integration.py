"""Integrates a model's outcomes over its own population, under an intervention.

The subjects come from the very steps that make samples, so the figures describe those rows.
"""

from dataclasses import dataclass
from itertools import count, islice

import numpy as np
import torch
from torch import Tensor

from cohortsmith.frengression import normal
from cohortsmith.frengression.chain import Draw
from cohortsmith.frengression.noise import EvenNoise
from cohortsmith.frengression.outcome import Law
from cohortsmith.model.eligibility import Eligibility, regroup
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import Numbers
from cohortsmith.model.regime import Regime

REPLICATES = 8
_ROWS = 4096
_ROWS_WITH_CLONES = 2048
_MOST_CANDIDATE_BLOCKS = 16
_STRATA = 2


@dataclass(frozen=True)
class Figure:
    """One number about Y(x), worked out in independent replicates and by each member.

    `subjects` is its value for each subject, where it is a mean of such values.
    """

    value: float
    replicates: Numbers
    members: Numbers
    subjects: Numbers | None = None


@dataclass(frozen=True)
class Potential:
    """One outcome under one regime.

    `means` is [replicates, members, rows]; `draws` is [replicates, members, draws].
    """

    means: Numbers
    draws: Numbers
    exceedance: Numbers | None

    def mean(self) -> Figure:
        means = self.means
        return Figure(
            float(means.mean()), means.mean((1, 2)), means.mean((0, 2)), means.mean(1).ravel()
        )

    def quantiles(self, probabilities: list[float]) -> list[float]:
        return [float(q) for q in np.quantile(self.draws, probabilities, method="inverted_cdf")]

    def quantile_figures(self, probabilities: list[float]) -> list[Figure]:
        replicates = np.quantile(self.draws, probabilities, axis=(1, 2), method="inverted_cdf")
        members = np.quantile(self.draws, probabilities, axis=(0, 2), method="inverted_cdf")
        return list(map(Figure, self.quantiles(probabilities), replicates, members))

    def shares(self, codes: list[float]) -> list[float]:
        """The probability of each level of a discrete outcome, in rising order of its codes."""
        if self.exceedance is None:
            return [float((self.draws == code).mean()) for code in codes]
        return [float(share) for share in -np.diff([1.0, *self.exceedance, 0.0])]


class Integrator:
    """Holds one set of subjects, so that all regimes are compared on the same people."""

    def __init__(self, model: FittedModel, eligibility: Eligibility, where: str) -> None:
        self.model, self.eligibility = model, eligibility
        self.share = eligibility.share(where)
        blocks = [self._subjects(replicate) for replicate in range(REPLICATES)]
        rows = 2 ** (min(len(block.values) for block in blocks).bit_length() - 1)
        self._blocks = [block.take(slice(rows)) for block in blocks]

    def _subjects(self, replicate: int) -> Draw:
        noises = (EvenNoise(replicate, block, _ROWS, "margins") for block in count())
        return next(
            regroup(map(self.eligibility.draw, islice(noises, _MOST_CANDIDATE_BLOCKS)), _ROWS)
        )

    def potentials(self, regime: Regime) -> tuple[list[Potential], bool]:
        """Each outcome's, and whether the regime or the modifiers leave the data's range."""
        simulator, outside = self.model.simulator, self.eligibility.is_outside
        # Calibration makes eta standard normal in the whole population, so f can be read directly.
        direct = regime.is_fixed and self.eligibility.given is None
        cloned = not direct and any(outcome.keeps_margin for outcome in simulator.outcomes)
        parts: list[list[tuple[Tensor, Tensor, Tensor | None]]] = [[] for _ in simulator.outcomes]
        for replicate, block in enumerate(self._blocks):
            subjects = block.take(slice(_ROWS_WITH_CLONES)) if cloned else block
            noise = EvenNoise(replicate, 0, len(subjects.values), "margins")
            treatments = simulator.assign(subjects, noise, regime.forced(subjects.values))
            outside = outside or regime.is_outside(treatments)
            inputs = simulator.inputs(
                subjects.values, treatments, simulator.clones(subjects, noise) if cloned else ()
            )
            lower = normal.quantile(
                (torch.arange(_STRATA)[:, None] + noise.uniform("xi", 1)) / (2 * _STRATA)
            )
            xi = torch.cat([lower, -lower])[None]
            for outcome, found in zip(simulator.outcomes, parts, strict=True):
                if outcome.keeps_margin and direct:
                    draws = outcome.response.scale.decode(outcome.curve(inputs)(xi))
                    found.append((draws.mean(1), draws, None))
                else:
                    found.append(_integrate(outcome.law(inputs), xi))
        return [_gather(found) for found in parts], outside


def _integrate(law: Law, xi: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    draws = law.values(xi)
    if law.has_closed_form:
        return law.mean(), draws, law.exceedance().double().mean((0, 2))
    return draws.mean(1), draws, None


def _gather(parts: list[tuple[Tensor, Tensor, Tensor | None]]) -> Potential:
    means, draws, exceedances = zip(*parts, strict=True)
    exceedance = None if exceedances[0] is None else torch.stack(exceedances).mean(0).numpy()
    return Potential(torch.stack(means).numpy(), torch.stack(draws).flatten(2).numpy(), exceedance)
