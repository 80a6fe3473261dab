"""Monte Carlo errors, and intervals about the real population."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit, logit, stdtrit

from cohortsmith.analysis.integration import REPLICATES, Integrator
from cohortsmith.analysis.statistics import Statistic
from cohortsmith.frengression.debiasing import folds
from cohortsmith.model.layout import Numbers


@dataclass(frozen=True)
class Transform:
    """The scale on which figures are contrasted, and on which intervals are symmetric."""

    forward: Callable[[float], float]
    slope: Callable[[float], float]
    back: Callable[[float], float]


def _exp(value: float) -> float:
    return math.exp(min(value, 700))


IDENTITY = Transform(lambda v: v, lambda v: 1.0, lambda v: v)
LOG = Transform(math.log, lambda v: 1 / v, _exp)
LOG_ODDS = Transform(logit, lambda v: 1 / (v * (1 - v)), _exp)
PROBABILITY = Transform(logit, LOG_ODDS.slope, expit)


@dataclass(frozen=True)
class Estimate:
    value: float
    mc_error: float
    interval: tuple[float, float] | None


def estimate(
    terms: Sequence[tuple[int, Statistic]],
    transform: Transform,
    level: float,
    integrator: Integrator,
    *,
    extrapolated: bool,
) -> Estimate:
    """The signed sum of transformed figures, taken back. Errors follow by the delta method."""
    centre = sum(sign * transform.forward(statistic.value) for sign, statistic in terms)
    weights = np.array([sign * transform.slope(statistic.value) for sign, statistic in terms])
    statistics = [statistic for _, statistic in terms]

    replicates = weights @ [statistic.replicates for statistic in statistics]
    # A replicate can lack events altogether, and with them a hazard ratio.
    replicates = np.nan_to_num(replicates - weights @ [statistic.value for statistic in statistics])
    error, back = float(replicates.std(ddof=1)) / REPLICATES**0.5, transform.back
    interval = None
    if integrator.model.has_intervals and integrator.model.identified and not extrapolated:
        reach = _reach(weights, statistics, level, integrator)
        if math.isfinite(reach):
            interval = float(back(centre - reach)), float(back(centre + reach))
    return Estimate(
        float(back(centre)), float(back(centre + error) - back(centre - error)) / 2, interval
    )


def _reach(
    weights: Numbers, statistics: list[Statistic], level: float, integrator: Integrator
) -> float:
    fitted = integrator.model.fitted
    # A cross-fitted correction settles a figure, unless covariates carry the effect on.
    from_held_out = not (fitted.is_pre_additive or fitted.design.has_feedback)
    members = torch.from_numpy(weights @ [statistic.members for statistic in statistics])
    of_fit = folds.variance_of_mean(members, from_held_out=from_held_out)
    # The baseline is one network, so the members do not show that it too is a sample.
    subjects = [statistic.subjects for statistic in statistics if statistic.subjects is not None]
    of_baseline = 0.0
    if subjects:
        of_baseline = float(
            integrator.baseline_part(weights @ subjects).var()
        ) / _effective_subjects(integrator)
    variance = of_fit + of_baseline
    freedom = (folds.MEMBERS - 1) * min(variance / max(of_fit, 1e-300), 100) ** 2
    return float(stdtrit(max(freedom, 1), (1 + level) / 2)) * math.sqrt(variance)


def _effective_subjects(integrator: Integrator) -> float:
    """How many real subjects stand behind the eligible population."""
    leverage = 1.0
    for index, value in integrator.eligibility.at.items():
        variable = integrator.model.fitted.design.baseline[index]
        if variable.kind == "nominal":
            leverage /= float(variable.shares[variable.state_of(torch.tensor([value]).double())])
        else:
            leverage *= 1 + ((value - variable.centre) / variable.spread) ** 2
    return max(1.0, integrator.model.subjects * integrator.share / leverage)
