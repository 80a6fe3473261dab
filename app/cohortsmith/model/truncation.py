"""What delayed entry does to a fit: who is missing from the data, and when few were at risk.

A subject who enters late is seen only for having survived until then. So each stands for 1 / S
subjects at time 0, where S is the fitted chance of that, given their covariates and arm.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cohortsmith.frengression.data.grid import as_gaps
from cohortsmith.frengression.data.scale import interpolate
from cohortsmith.frengression.data.training_data import FollowUp, TrainingData
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.past.fit import match_baseline
from cohortsmith.frengression.simulation.course import Course, Treatments, run
from cohortsmith.frengression.simulation.noise import MemberNoise
from cohortsmith.frengression.simulation.walk import Walk

FEW_AT_RISK = 10  # where Kaplan-Meier curves are commonly cut off
_SIMULATED = 2**19  # subjects times periods; the noise left is far below the sampling error
_MOST_DRAWS = 16  # for each member and subject
_ROWS_AT_ONCE = 2048  # bounds memory
_HEAVIEST = 20.0  # trades a little bias for a bounded variance, as trimming does in weighting
_NEGLIGIBLE = 0.01  # share of subjects lost before entry


def well_observed(data: FollowUp) -> tuple[float, float]:
    """The ticks between which `FEW_AT_RISK` or more are at risk throughout, up to the last such."""
    ticks = torch.cat([data.entry, data.end, data.end.new_zeros(1)]).unique()
    entered, left = (torch.searchsorted(t.sort().values, ticks) for t in (data.entry, data.end))
    enough = entered - left >= FEW_AT_RISK
    last = ticks[enough].max() if enough.any() else ticks[0]
    return float(ticks[~enough & (ticks <= last)].max()), float(last)


def with_baseline_at_start(model: Frengression, data: TrainingData, seed: int) -> Frengression:
    """Gives each baseline covariate its weighted distribution. Their dependence stays as it is."""
    if data.follow_up is None or not data.follow_up.entry.any() or not model.design.baseline:
        return model
    weights = _weights(model, data, seed)
    if weights.mean() < 1 + _NEGLIGIBLE:
        return model
    gaps = {index: model.baseline.variables[index] for index, _, _ in model.baseline.gaps}
    described = (gaps.get(k, variable) for k, variable in enumerate(model.design.baseline))
    columns = zip(described, as_gaps(data.baseline, model.baseline.gaps).T, strict=True)
    variables = tuple(_weighted(variable, values, weights) for variable, values in columns)
    return replace(
        model, baseline=match_baseline(replace(model.baseline, variables=variables), seed)
    )


def _weights(model: Frengression, data: TrainingData, seed: int) -> Tensor:
    """By simulation, since what happened at visits before entry is unknown."""
    assert data.follow_up is not None
    assert model.events is not None
    entries, plan = data.follow_up.entry, model.design.plan
    late, weights = entries.nonzero()[:, 0], torch.ones_like(entries)
    draws = int(np.clip(_SIMULATED // (MEMBERS * len(late) * plan.periods), 2, _MOST_DRAWS))
    for block, subjects in enumerate(late.split(_ROWS_AT_ONCE // draws)):
        rows = subjects.repeat(MEMBERS * draws)
        baseline, given = data.baseline[rows], data.treatments[0, rows]

        def as_given(course: Course, visit: int, due: list[int], x: Tensor = given) -> Treatments:
            return {k: x[:, k] for k in due if k not in plan.repeated}

        noise = MemberNoise(seed, block, len(rows), "entry", MEMBERS, alike=False)
        course = run(plan, Walk(model, baseline, noise), Course.blank(plan, baseline), as_given)
        survived = (course.end > model.events.time_of(entries[rows])).view(-1, len(subjects))
        # With one added to each count, this is all but unbiased for 1 / S.
        weights[subjects] = (len(survived) + 1) / (survived.double().sum(0) + 1)
    return weights.clamp(max=_HEAVIEST)


def _weighted(variable: Variable, values: Tensor, weights: Tensor) -> Variable:
    """The scale keeps its smoothed values, so no subject's own shows through their weight."""
    states = variable.state_of(values)
    shares = states.bincount(weights, minlength=variable.states) / weights.sum()
    if (scale := variable.scale) is not None:
        on_scale = states == len(variable.atoms)
        own = weights[on_scale][values[on_scale].argsort()]
        below = torch.cat([own.new_zeros(1), own.cumsum(0) / own.sum()])
        ranks = torch.linspace(0, 1, len(below), dtype=torch.float64)
        moved = interpolate(normal.cdf(scale.latents), ranks, below, right=True)
        scale = replace(scale, latents=normal.quantile(moved.clamp(0, 1)))
    return replace(variable, shares=shares, scale=scale)
