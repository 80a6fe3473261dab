"""Corrects an outcome's mean: f by the contrasts, and h by the covariates' main effects."""

from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.training_data import StepRows
from cohortsmith.frengression.debiasing.correction import (
    TreatmentResiduals,
    equations_for,
    with_slopes,
)
from cohortsmith.frengression.debiasing.equations import Equations, out_of_fold, solve
from cohortsmith.frengression.outcome.conditional import Law, Outcome

NODES = 24  # of quadrature; its error is far below a residual's
_NUDGE = 0.05  # a finite difference on the latent scale, wide enough to span rounding
_ROWS_AT_ONCE = 2048  # bounds memory


def mean_and_slope(law: Law) -> tuple[Tensor, Tensor]:
    """[members, rows]: the mean, and how fast it rises when f is shifted."""
    mean = law.mean(NODES).double()
    raised = replace(law, margin=law.margin.shifted(torch.tensor(_NUDGE)))
    return mean, (raised.mean(NODES) - mean) / _NUDGE


def correct(
    outcome: Outcome,
    values: Tensor,
    rows: StepRows,
    treatments: TreatmentResiduals,
    held_out: Tensor,
    baseline: int,
) -> tuple[Outcome, Equations]:
    """`baseline` counts its features. A pre-additive f must keep its form, so it is left alone."""
    parts = [
        rows.inputs.take(part[None]) for part in torch.arange(len(values)).split(_ROWS_AT_ONCE)
    ]
    contrasts, ends = treatments.contrasts.shape[1], torch.tensor([-1.0, 1.0])[None, :, None]
    covariates = rows.inputs.main_effects().shape[2]
    # θ is in f's units, and a unit of h's output is this many of them.
    unit = outcome.f(parts[0])(ends).diff(dim=1).mean((1, 2))[:, None] / 2

    def moved(fit: Outcome, theta: Tensor) -> Outcome:
        of_f, of_h = theta[:, :contrasts].float(), (theta[:, contrasts:] / unit).float()
        fit = replace(
            fit,
            association=with_slopes(fit.association, of_h[:, :covariates]),
            correction=of_f if fit.correction is None else fit.correction + of_f,
        )
        if not (by_time := of_h[:, covariates:]).numel():
            return fit
        return replace(fit, by_time=by_time if fit.by_time is None else fit.by_time + by_time)

    def evaluate(fit: Outcome, with_slope: bool) -> tuple[Tensor, Tensor | None]:
        if not with_slope:
            return values - torch.cat([fit.law(part).mean(NODES) for part in parts], 1), None
        means, slopes = zip(*(mean_and_slope(fit.law(part)) for part in parts), strict=True)
        return values - torch.cat(means, 1), torch.cat(slopes, 1)

    residuals, slopes = evaluate(outcome, True)
    assert slopes is not None
    is_binary = outcome.response.levels is not None and len(outcome.response.levels) == 2
    equations = equations_for(
        rows,
        treatments,
        torch.cat([_prognosis(outcome, part) for part in parts], 1),
        residuals,
        slopes,
        held_out,
        information=int(values.unique(return_counts=True)[1].min()) if is_binary else len(values),
        unit=float(slopes.mean().clamp(min=1e-6 * values.std())),
        baseline=baseline,
    )
    before = out_of_fold(residuals, held_out)
    if outcome.keeps_margin:
        return outcome, replace(equations, residuals=before[:, None])
    theta, equations = solve(equations, lambda at, s: evaluate(moved(outcome, at), s), held_out)
    outcome = moved(outcome, theta)
    # What the main effects now explain must leave the noise, or the outcome would vary too much.
    narrowing = float((equations.residuals.std() / before.std()).nan_to_num(1.0).clamp(0.3, 1))
    if is_binary or narrowing > 0.99:
        return outcome, equations
    outcome.association.parts[-1][:, 0, 1] += torch.tensor(narrowing).log()
    again = replace(equations, residuals=evaluate(outcome, False)[0].T)
    # The prior counts from the uncorrected fit.
    start, outcome = theta, moved(outcome, -theta)
    theta, equations = solve(again, lambda at, s: evaluate(moved(outcome, at), s), held_out, start)
    return moved(outcome, theta), equations


def _prognosis(outcome: Outcome, inputs: Inputs) -> Tensor:
    """[members, rows]: the median of eta at the average treatment."""
    return outcome.h(inputs.at_average_treatment())(torch.zeros(1, 1, 1))[:, 0]
