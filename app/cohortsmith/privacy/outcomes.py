"""Fits f and h with noise. f moves an outcome's latent by treatment, and h by the covariates.

Their composition is what is trained. A flexible margin is integrated over the private g, so no
calibration term is needed, and none reads the rows.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.grid import UNROUNDED
from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.scale import Scale
from cohortsmith.frengression.data.training_data import StepRows
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.numerics.spline import SPLINE_OUTPUTS
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.margin import FlexibleMargin
from cohortsmith.frengression.outcome.response import Response
from cohortsmith.privacy.basis import Readout
from cohortsmith.privacy.descent import Allowance, Problem, train_privately
from cohortsmith.privacy.effect_inputs import EffectInputs, repeated
from cohortsmith.privacy.marginals import complete, missing_share
from cohortsmith.privacy.scores import Exceedance, Latent
from cohortsmith.privacy.uncertainty import weight_errors, with_scale_error

_SKEWED = 0.3  # Bowley's skewness, at 1.5 standard deviations
_COPULA_SHARE = 0.1  # one sum of products needs less than a descent
_RESIDUAL_UNIT = 32  # the mechanism takes whole numbers


def fit_outcomes(
    variables: Sequence[Variable],
    rows: StepRows,
    values: Tensor,
    surrogate: Inputs,
    terms: Tensor,
    scale_errors: Sequence[float],
    allowance: Allowance,
) -> tuple[tuple[Outcome, ...], Tensor, list[Tensor]]:
    """One stage's outcomes, the factor that correlates their noise, and their errors in `terms`.

    `scale_errors` are those of the means of the `variables`, in standard deviations.
    """
    layout, responses = EffectInputs(surrogate), [_response(complete(each)) for each in variables]
    targets = [
        _target(response, column, 1 - missing_share(variable), layout)
        for response, column, variable in zip(responses, rows.of(values).T, variables, strict=True)
    ]
    training, tying = allowance.budget.split([1, _COPULA_SHARE * (len(targets) > 1)])
    inputs = layout.flatten(rows.inputs)
    problem = Problem(inputs, rows.subjects, layout.flatten(surrogate), layout.roles, targets)
    readout, descent = train_privately(problem, replace(allowance, budget=training))
    sizes = [len(target.outputs) for target in targets]
    readouts = [replace(readout, weights=part) for part in readout.weights.split(sizes, 1)]
    errors = []
    for k, (target, response) in enumerate(zip(targets, responses, strict=True)):
        own = weight_errors(descent, sum(sizes[:k]), target, readouts[k], problem.surrogate, terms)
        # A straight scale cancels out. Any other takes its shape, and its error, from a histogram.
        is_shaped = isinstance(target, Latent) and len(response.scale.latents) > 2
        errors.append(with_scale_error(own, scale_errors[k] * is_shaped, terms))
    outcomes = tuple(_outcome(*pair, layout) for pair in zip(responses, readouts, strict=True))
    if len(targets) == 1:
        return outcomes, torch.eye(1), errors
    residuals = [_residuals(t, own(inputs)) for t, own in zip(targets, readouts, strict=True)]
    factor = _noise_factor(torch.stack(residuals, 1), replace(allowance, budget=tying))
    return outcomes, factor, errors


def _response(variable: Variable) -> Response:
    """A skewed positive outcome is modelled on its ranks, and any other on its own scale."""
    if (scale := variable.scale) is None:
        cuts = normal.quantile(torch.cat([torch.zeros(1), variable.shares.cumsum(0)]))
        latents, values = cuts.repeat_interleave(2)[1:-1], variable.atoms.repeat_interleave(2)
        steps = Scale(latents.clone(), values, variable.atoms[[0, -1]], UNROUNDED)
        return Response(steps, variable.atoms)
    low, middle, high = scale.decode(torch.tensor([-1.5, 0, 1.5]))
    if low >= 0 and abs(low + high - 2 * middle) > _SKEWED * (high - low):
        return Response(scale, None)
    latents = torch.tensor([0.0, 1.0], dtype=torch.float64)
    values = variable.centre + latents * variable.spread
    return Response(replace(scale, latents=latents, values=values), None)


def _target(
    response: Response, values: Tensor, share: float, layout: EffectInputs
) -> Latent | Exceedance:
    width = len(layout.roles)
    if response.levels is not None and len(response.levels) == 2:
        threshold = response.thresholds.double().squeeze()
        return Exceedance(values > response.levels[0], ~values.isnan(), share, width, threshold)
    return Latent.of(values, response.scale, share, width, layout.timed)


def _outcome(response: Response, readout: Readout, layout: EffectInputs) -> Outcome:
    """The first output is the location and the second, if any, the log spread of the noise."""
    location = replace(readout, weights=readout.weights[:, :1])
    margin = location.within(layout.unpenalised).network(
        layout.surrogate.for_margin().shape[2], SPLINE_OUTPUTS, [(0, 0)]
    )
    rest = readout.within(layout.plain)
    rest.weights[rest.terms.columns < layout.unpenalised, 0] = 0
    places = [(0, k) for k in range(rest.weights.shape[1])]
    association = rest.network(layout.plain, SPLINE_OUTPUTS, places)
    return Outcome(
        response,
        FlexibleMargin(repeated(margin, MEMBERS)),
        repeated(association, MEMBERS),
        layout.correction(readout, MEMBERS),
    )


def _residuals(target: Latent | Exceedance, outputs: Tensor) -> Tensor:
    """Between -1 and 1."""
    return target.scores(outputs)[:, 0].nan_to_num(0.0).clamp(-1, 1)


def _noise_factor(residuals: Tensor, allowance: Allowance) -> Tensor:
    count, whole = residuals.shape[1], (residuals * _RESIDUAL_UNIT).round()
    upper = torch.ones(count, count, dtype=torch.bool).triu()
    sensitivity = allowance.most_rows * _RESIDUAL_UNIT**2 * math.sqrt(int(upper.sum()))
    noised = allowance.budget.noisy((whole.T @ whole)[upper], sensitivity)
    products = torch.zeros(count, count, dtype=torch.float64).masked_scatter(upper, noised)
    noise = allowance.budget.spread(sensitivity)
    spreads = products.diagonal().clamp(min=3 * noise).sqrt()
    correlations = products.triu(1) / torch.outer(spreads, spreads)
    correlations /= 1 + (3 * noise / torch.outer(spreads, spreads)).square()
    values, vectors = torch.linalg.eigh(correlations + correlations.T + torch.eye(count))
    factor = torch.linalg.cholesky(vectors * values.clamp(min=0.02) @ vectors.T)
    unit: Tensor = factor / factor.norm(dim=1, keepdim=True)
    return unit.float()
