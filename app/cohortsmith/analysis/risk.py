"""Risk over time under one regime, and the summaries of it that trials report."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from cohortsmith.analysis.statistics import Statistic
from cohortsmith.model.layout import Numbers

_EFRON_NODES = (np.arange(8) + 0.5) / 8  # the midpoint rule over a tie's order


@dataclass(frozen=True)
class Risk:
    """`ticks` part time into cells, whose events come at `moments` on average.

    `chances` [replicates, members, 2, cells] are those of the event and of any other in each cell.
    `subjects` [cells, subjects] is each subject's chance of the event.
    """

    ticks: Numbers
    moments: Numbers
    chances: Numbers
    subjects: Numbers

    def _sum(self, weights: Numbers) -> Statistic:
        statistic = Statistic.of(float, self.chances[:, :, 0] @ weights)
        return replace(statistic, subjects=weights @ self.subjects)

    def by(self, tick: float) -> Statistic:
        return self._sum((self.ticks[1:] <= tick).astype(np.float64))

    def time_lost(self, tick: float, time: float) -> Statistic:
        """The restricted mean survival time is `time` less this."""
        return self._sum((self.ticks[1:] <= tick) * (time - self.moments))


def hazard_ratio(treated: Risk, control: Risk, tick: float) -> Statistic:
    """The root of the expected score of a Cox model, with Efron's rule for ties."""
    cells = int((treated.ticks[1:] <= tick).sum())
    both = np.stack([treated.chances[..., :cells], control.chances[..., :cells]], 2)
    tied = np.diff(treated.ticks[: cells + 1]) == 1

    def solve(chances: Numbers) -> float:
        events, ended = chances[:, 0], chances.sum(1)
        start = 1 - ended.cumsum(1) + ended
        # Within a tick, other causes come after the event; within a wider cell, alongside it.
        at_risk = (start[..., None] - np.where(tied, events, ended)[..., None] * _EFRON_NODES).clip(
            1e-300
        )

        def score(log_ratio: float) -> float:
            weighted = at_risk[0] * np.exp(log_ratio)
            return float(
                events[0].sum() - events.sum(0) @ (weighted / (weighted + at_risk[1])).mean(1)
            )

        if not score(-30) > 0 > score(30):
            return float("nan")
        return float(np.exp(brentq(score, -30, 30, xtol=1e-12)))

    return Statistic.of(solve, both)
