"""Risk over time under one regime, and the summaries of it that trials report."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from cohortsmith.analysis.statistics import Statistic
from cohortsmith.model.field import Numbers

_EFRON_NODES = (np.arange(8) + 0.5) / 8  # the midpoint rule over a tie's order
_NUDGE = 1e-4  # a finite difference, in standard errors


@dataclass(frozen=True)
class Risk:
    """`ticks` part time into cells, whose events come at `moments` on average.

    `chances` [replicates, members, 2, cells] are those of the event and of any other in each cell.
    `subjects` [cells, subjects] is each subject's chance of the event, and `errors`
    [2, cells, directions] how far each independent error of the fit moves the chances.
    """

    ticks: Numbers
    moments: Numbers
    chances: Numbers
    subjects: Numbers
    errors: Numbers | None = None

    def _sum(self, weights: Numbers) -> Statistic:
        statistic = Statistic.of(float, self.chances[:, :, 0] @ weights)
        errors = None if self.errors is None else weights @ self.errors[0]
        return replace(statistic, subjects=weights @ self.subjects, errors=errors)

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

    def score(log_ratio: float, chances: Numbers) -> Numbers:
        """From chances [..., arms, 2, cells]."""
        events, ended = chances[..., 0, :], chances.sum(-2)
        start = 1 - ended.cumsum(-1) + ended
        # Within a tick, other causes come after the event; within a wider cell, alongside it.
        leaving = np.where(tied, events, ended)[..., None] * _EFRON_NODES
        first, second = np.moveaxis((start[..., None] - leaving).clip(1e-300), -3, 0)
        shares = (first / (first + second * np.exp(-log_ratio))).mean(-1)
        return np.asarray((events[..., 0, :] - events.sum(-2) * shares).sum(-1))

    def solve(chances: Numbers) -> float:
        if not score(-30, chances) > 0 > score(30, chances):
            return float("nan")
        return float(np.exp(brentq(score, -30, 30, args=(chances,), xtol=1e-12)))

    ratio = Statistic.of(solve, both)
    if treated.errors is None or control.errors is None or np.isnan(ratio.value):
        return ratio
    chances, root = both.mean((0, 1)), np.log(ratio.value)
    errors = np.moveaxis(np.stack([treated.errors, control.errors])[:, :, :cells], -1, 0)
    moved = score(root, chances + _NUDGE * errors) - score(root, chances)
    slope = score(root + _NUDGE, chances) - score(root, chances)
    return replace(ratio, errors=-ratio.value * moved / slope)
