"""Monte Carlo errors, and intervals about the real population."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit, logit, stdtrit

from cohortsmith.analysis.integration import REPLICATES, Figure, Integrator
from cohortsmith.errors import Notice
from cohortsmith.frengression import folds
from cohortsmith.frengression.outcome import Outcome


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
    interval: tuple[float, float]


def estimate(
    terms: Sequence[tuple[int, Figure]],
    transform: Transform,
    level: float,
    outcome: Outcome,
    integrator: Integrator,
) -> Estimate:
    """The signed sum of transformed figures, taken back. Errors follow by the delta method."""
    centre = sum(sign * transform.forward(figure.value) for sign, figure in terms)
    weights = np.array([sign * transform.slope(figure.value) for sign, figure in terms])
    figures = [figure for _, figure in terms]

    members = torch.from_numpy(weights @ [figure.members for figure in figures])
    of_fit = folds.variance_of_mean(members, from_held_out=outcome.correction is not None)
    # g is one network, so the members do not show that the covariates too are a sample.
    subjects = [figure.subjects for figure in figures if figure.subjects is not None]
    of_covariates = 0.0
    if subjects and len({len(values) for values in subjects}) == 1:
        of_covariates = float((weights @ subjects).var()) / _effective_subjects(integrator)
    variance = of_fit + of_covariates
    freedom = (folds.MEMBERS - 1) * min(variance / max(of_fit, 1e-300), 100) ** 2
    reach = float(stdtrit(max(freedom, 1), (1 + level) / 2)) * math.sqrt(variance)
    error = (
        float((weights @ [figure.replicates for figure in figures]).std(ddof=1)) / REPLICATES**0.5
    )
    back = transform.back
    return Estimate(
        float(back(centre)),
        float(back(centre + error) - back(centre - error)) / 2,
        (float(back(centre - reach)), float(back(centre + reach))),
    )


def _effective_subjects(integrator: Integrator) -> float:
    """How many real subjects stand behind the eligible population."""
    leverage = 1.0
    for index, value in integrator.eligibility.at.items():
        variable = integrator.model.simulator.covariates.variables[index]
        if variable.kind == "nominal":
            leverage /= float(variable.shares[variable.state_of(torch.tensor([value]).double())])
        else:
            leverage *= 1 + ((value - variable.centre) / variable.spread) ** 2
    return max(1.0, integrator.model.subjects * integrator.share / leverage)


def interval_obstacle(integrator: Integrator, *, extrapolated: bool) -> Notice | None:
    """Why no honest interval exists, if none does."""
    if not integrator.model.identified:
        detail = "The covariates all but determine a treatment, so the data give no interval."
        return Notice(code="treatment_determined", detail=detail)
    if extrapolated:
        detail = (
            "Entries marked `extrapolated` lie outside the data. They are true of the samples, "
            "but have no interval about the real population."
        )
        return Notice(code="extrapolated", detail=detail)
    return None
