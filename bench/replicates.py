"""Fits fresh datasets of a scenario, and sums up how the effects and their intervals fared."""

import numpy as np
from scipy.stats import norm

from bench import local
from cohortsmith.benchmarks.scenario import Scenario
from cohortsmith.model.field import Numbers

HEADER = ["bias", "RMSE", "95% intervals that cover", "mean half-width", "width, of that needed"]


def replicate(scenario: Scenario, subjects: int, runs: int, first: int = 0) -> Numbers:
    """[times, runs, 3]: each default effect and the ends of its interval, less the truth."""
    truths, found = [truth.estimate for truth in scenario.truth()], []
    for seed in range(first, first + runs):
        model = local.fit(local.sample(scenario, seed, n=subjects), scenario.study(), seed)
        # An effect that is given no interval counts as not covered.
        found.append(
            [
                np.array([effect.estimate, *(effect.interval or (np.nan, np.nan))]) - truth
                for effect, truth in zip(local.effects(model), truths, strict=True)
            ]
        )
    return np.swapaxes(found, 0, 1)


def summary(found: Numbers) -> list[object]:
    """The cells under `HEADER`, from [runs, 3]. The width needed is 1.96 SD of the estimates."""
    errors, lows, highs = found.T
    half_width = np.nanmean(highs - lows) / 2
    return [
        f"{errors.mean():+.3f}",
        f"{np.square(errors).mean() ** 0.5:.3f}",
        f"{((lows < 0) & (highs > 0)).sum()} of {len(errors)}",
        f"{half_width:.3f}",
        f"{half_width / (norm.ppf(0.975) * errors.std(ddof=1)):.2f}" if len(errors) > 1 else "",
    ]
