"""Integrates a model's outcomes over its own population, under an intervention.

The subjects come from the very steps that make samples, so the figures describe those rows.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
import torch
from torch import Tensor

from cohortsmith.frengression import normal
from cohortsmith.frengression.chain import Draw
from cohortsmith.frengression.noise import EvenNoise
from cohortsmith.frengression.outcome import Inputs, Outcome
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
    """One outcome under one regime. `means` is [replicates, members, rows].

    `spread` is [replicates, members, k]: draws of the outcome or, where it has `levels`, the
    probability of each.
    """

    means: Numbers
    spread: Numbers
    levels: Numbers | None

    def mean(self) -> Figure:
        means = self.means
        return Figure(
            float(means.mean()), means.mean((1, 2)), means.mean((0, 2)), means.mean(1).ravel()
        )

    def shares(self) -> list[float]:
        return [float(share) for share in self.spread.mean((0, 1))]

    def quantiles(self, probabilities: list[float]) -> list[float]:
        return [float(q) for q in self._quantiles(self.spread, probabilities)]

    def quantile_figures(self, probabilities: list[float]) -> list[Figure]:
        replicates, members = (
            np.stack([self._quantiles(part, probabilities) for part in parts], 1)
            for parts in (self.spread, self.spread.swapaxes(0, 1))
        )
        return list(map(Figure, self.quantiles(probabilities), replicates, members))

    def _quantiles(self, spread: Numbers, probabilities: list[float]) -> Numbers:
        if not probabilities:
            return np.empty(0)
        if self.levels is None:
            return np.quantile(spread, probabilities, method="inverted_cdf")
        below = spread.reshape(-1, len(self.levels)).mean(0).cumsum()
        return self.levels[np.searchsorted(below[:-1], probabilities)]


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

    def potentials(
        self, regime: Regime, chosen: Iterable[int]
    ) -> tuple[dict[int, Potential], bool]:
        """Those of the chosen outcomes, and whether the request leaves the data's range."""
        simulator, outside = self.model.simulator, self.eligibility.is_outside
        # Calibration makes eta standard normal in the whole population, so no clones are needed.
        whole = regime.is_fixed and self.eligibility.given is None
        cloned = not whole and any(outcome.keeps_margin for outcome in simulator.outcomes)
        parts: dict[int, list[Potential]] = {index: [] for index in chosen}
        for replicate, block in enumerate(self._blocks):
            subjects = block.take(slice(_ROWS_WITH_CLONES)) if cloned else block
            noise = EvenNoise(replicate, 0, len(subjects.values), "margins")
            treatments = simulator.assign(subjects, noise, regime.forced(subjects.values))
            outside = outside or regime.is_outside(treatments)
            clones = simulator.clones(subjects, noise) if cloned else ()
            inputs = simulator.inputs(subjects.values, treatments, clones)
            strata = torch.arange(_STRATA)[:, None] + noise.uniform("xi", 1)
            lower = normal.quantile(strata / (2 * _STRATA))
            xi = torch.cat([lower, -lower])[None]
            for index, found in parts.items():
                found.append(_integrate(simulator.outcomes[index], inputs, xi, whole))
        return {index: _stack(found) for index, found in parts.items()}, outside


def _integrate(outcome: Outcome, inputs: Inputs, xi: Tensor, whole_population: bool) -> Potential:
    """One replicate."""
    if outcome.keeps_margin and whole_population:
        draws = outcome.response.scale.decode(outcome.curve(inputs)(xi))
    elif (law := outcome.law(inputs)).has_closed_form:
        assert outcome.response.levels is not None
        above = law.exceedance().double().mean(2).numpy()
        shares = 0 - np.diff(above, prepend=1, append=0)
        return Potential(law.mean().numpy(), shares, outcome.response.levels.numpy())
    else:
        draws = law.values(xi)
    return Potential(draws.mean(1).numpy(), draws.flatten(1).numpy(), None)


def _stack(parts: list[Potential]) -> Potential:
    means, spread = np.stack([p.means for p in parts]), np.stack([p.spread for p in parts])
    return Potential(means, spread, parts[0].levels)
