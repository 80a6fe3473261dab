"""Numbers about Y(x), with what is needed to say how far they can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtri, owens_t

from cohortsmith.model.field import Numbers

_DENSITY_REACH = 0.03  # of probability: the draws are many, so a narrow window is steady


@dataclass(frozen=True)
class Statistic:
    """One number, worked out in independent replicates and by each member.

    `subjects` is its value for each subject, where it is a mean of such values. `errors` says how
    far each independent error of the fit moves it.
    """

    value: float
    replicates: Numbers
    members: Numbers
    subjects: Numbers | None = None
    errors: Numbers | None = None

    @staticmethod
    def of(function: Callable[[Numbers], float], parts: Numbers) -> "Statistic":
        """Of the mean of `parts` [replicates, members, ...]."""
        replicates, members = (np.array(list(map(function, parts.mean(axis)))) for axis in (1, 0))
        return Statistic(function(parts.mean((0, 1))), replicates, members)


@dataclass(frozen=True)
class PotentialOutcome:
    """One outcome at one visit. `means` and `weights`, the chance of being at risk, are
    [replicates, members, rows].

    `spread` is [replicates, members, k, rows]: draws of the outcome or, where it has `levels`, the
    chance of each, summed over the rows. `errors` are the mean's.
    """

    means: Numbers
    weights: Numbers
    spread: Numbers
    levels: Numbers | None
    errors: Numbers | None = None

    def mean(self) -> Statistic:
        # Deviations, so that a mean which is the same for everyone comes back to the last digit.
        origin, weights = self.means.flat[0], self.weights
        weighted = (self.means - origin) * weights
        shift = weighted.sum() / weights.sum()
        replicates, members = (origin + weighted.sum(a) / weights.sum(a) for a in ((1, 2), (0, 2)))
        subjects = (weighted - shift * weights).mean(1).ravel() / weights.mean()
        return Statistic(float(origin + shift), replicates, members, subjects, self.errors)

    def shares(self) -> list[float]:
        return [float(share) for share in self.spread.sum((0, 1, 3)) / self.spread.sum()]

    def quantiles(self, probabilities: list[float], part: tuple[slice, ...] = ()) -> list[float]:
        spread, weights = self.spread[part], self.weights[part][:, :, None]
        if not probabilities:
            return []
        if self.levels is not None:
            below = spread.sum((0, 1, 3)).cumsum() / spread.sum()
            return [float(q) for q in self.levels[np.searchsorted(below[:-1], probabilities)]]
        weighting = None if (weights == 1).all() else np.broadcast_to(weights, spread.shape).ravel()
        found = np.quantile(spread.ravel(), probabilities, method="inverted_cdf", weights=weighting)
        return [float(q) for q in found]

    def quantile_statistics(self, probabilities: list[float]) -> list[Statistic]:
        replicates, members = (
            np.array(
                [self.quantiles(probabilities, (*axes, slice(k, k + 1))) for k in range(count)]
            ).T
            for axes, count in zip(((), (slice(None),)), self.means.shape, strict=False)
        )
        found = list(map(Statistic, self.quantiles(probabilities), replicates, members))
        if self.errors is None or self.levels is not None:
            return found
        ratios = map(self._error_ratio, probabilities)
        return [replace(q, errors=self.errors * r) for q, r in zip(found, ratios, strict=True)]

    def _error_ratio(self, probability: float) -> float:
        """A quantile's standard error over the mean's, where both are adjusted for covariates.

        Covariates are taken to explain the outcome's ranks as a Gaussian copula would.
        """
        reach = min(_DENSITY_REACH, probability / 2, (1 - probability) / 2)
        low, high = self.quantiles([probability - reach, probability + reach])
        weights = np.broadcast_to(self.weights[:, :, None], self.spread.shape)
        mean = np.average(self.spread, weights=weights)
        variance = np.average(np.square(self.spread - mean), weights=weights)
        if not variance > 0:
            return 0.0
        explained = np.average(np.square(self.means - mean), weights=self.weights) / variance
        left = max(1 - explained, 1e-6)
        of_ranks = 2 * owens_t(ndtri(probability), np.sqrt(left / (2 - left)))
        return float((high - low) / (2 * reach) * np.sqrt(of_ranks / (left * variance)))


def weighted_quantiles(draws: Numbers, weights: Numbers, probabilities: Numbers) -> Numbers:
    """Along the last axis of each. NumPy's cannot take probabilities that differ by row."""
    order = draws.argsort(-1)
    below = torch.from_numpy(np.take_along_axis(weights, order, -1).cumsum(-1)).contiguous()
    wanted = (torch.from_numpy(probabilities) * below[..., -1:]).contiguous()
    found = torch.searchsorted(below, wanted).clamp(max=draws.shape[-1] - 1).numpy()
    return np.take_along_axis(draws, np.take_along_axis(order, found, -1), -1)
