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
from cohortsmith.model.field import Numbers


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
    if integrator.has_intervals and integrator.model.identified and not extrapolated:
        reach = _reach(weights, statistics, level, integrator)
        if math.isfinite(reach):
            interval = float(back(centre - reach)), float(back(centre + reach))
    return Estimate(
        float(back(centre)), float(back(centre + error) - back(centre - error)) / 2, interval
    )


def _reach(
    weights: Numbers, statistics: list[Statistic], level: float, integrator: Integrator
) -> float:
    """Half the interval's width."""
    fitted, of_baseline = (
        integrator.model.fitted,
        _baseline_variance(weights, statistics, integrator),
    )
    if fitted.sampling_error is None:
        # Format 1 has only the members' spread. Without feedback, held-out subjects set it.
        from_held_out = not (fitted.is_pre_additive or fitted.design.has_feedback)
        members = torch.from_numpy(weights @ [each.members for each in statistics])
        of_fit = folds.variance_of_mean(members, from_held_out=from_held_out)
        freedom = (folds.MEMBERS - 1) * min(1 + of_baseline / max(of_fit, 1e-300), 100) ** 2
    else:
        errors = [each.errors for each in statistics if each.errors is not None]
        if not errors:
            return math.nan
        of_fit, freedom = float(np.square(weights @ errors).sum()), fitted.sampling_error.freedom
        if integrator.eligibility.covariates_named:
            # No equation settles such a subgroup's own effect, so only its own subjects count.
            of_fit, freedom = of_fit / integrator.share, freedom * integrator.share
    return float(stdtrit(max(freedom, 1), (1 + level) / 2)) * math.sqrt(of_fit + of_baseline)


def _baseline_variance(
    weights: Numbers, statistics: list[Statistic], integrator: Integrator
) -> float:
    """What is added by the baseline covariates being a sample too."""
    subjects = [each.subjects for each in statistics if each.subjects is not None]
    if not subjects or integrator.is_for_subjects:  # an answer for given people is about them
        return 0.0
    values, fitted, design_effect = weights @ subjects, integrator.model.fitted, 1.0
    if (among := integrator.weights) is not None:
        shares = (among / among.mean(2, keepdim=True)).mean(1).flatten()[integrator.counted]
        values = values[integrator.counted] / shares.numpy()
    clustered = fitted.sampling_error.baseline if fitted.sampling_error else None
    has_chance = fitted.design.has_feedback or integrator.has_rules
    if has_chance or clustered is not None:
        known = np.column_stack([np.ones(len(values)), integrator.baseline_features()])
        slopes = np.linalg.lstsq(known, values)[0]
        # Later chance is in a subject's value too, but is no part of the baseline.
        values = known @ slopes if has_chance else values
        if clustered is not None:
            together, apart = clustered.numpy() @ slopes[1:] @ slopes[1:]
            design_effect = max(1.0, together / max(apart, 1e-300))
    return float(values.var()) * design_effect / _effective_subjects(integrator)


def _effective_subjects(integrator: Integrator) -> float:
    """How many real subjects stand behind the eligible population."""
    leverage = 1.0 if integrator.weights is None else 1 / float(integrator.weights.mean())
    for index, value in integrator.eligibility.at.items():
        variable = integrator.model.fitted.design.baseline[index]
        if variable.kind == "nominal":
            leverage /= float(variable.shares[variable.state_of(torch.tensor([value]).double())])
        else:
            leverage *= 1 + ((value - variable.centre) / variable.spread) ** 2
    return max(1.0, integrator.model.subjects * integrator.share / leverage)
