"""The cross-fitted correction that takes shrinkage and optimiser noise out of the effect.

Each member's f is shifted until its residuals on the subjects that it did not train on are
orthogonal to the part of treatment that covariates do not explain. The error left in the effect
is then of the order of the product of the errors in h and in the assignment.
"""

from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.debiasing.confounding import confounding_curves
from cohortsmith.frengression.numerics.optimiser import listed_rows
from cohortsmith.frengression.outcome.conditional import Outcome

_STEPS = 6  # Newton's, on equations that are nearly linear
_NODES = 24  # of quadrature; its error is far below a residual's
_NUDGE = 0.1  # a finite difference on the latent scale, wide enough to span rounding
_ROWS_AT_ONCE = 2048  # bounds memory
# In subjects. It keeps the fit as it is in directions that the data do not identify.
_PRIOR_WEIGHT = 0.2
_ROWS_A_CURVE = 10  # the usual ten for each term of a regression


def correct(
    outcome: Outcome, values: Tensor, inputs: Inputs, treatment_residuals: Tensor, held_out: Tensor
) -> Outcome:
    """`treatment_residuals` are the contrasts [rows, any], less what covariates predict."""
    rows, counts = listed_rows(held_out)
    own = torch.arange(rows.shape[1]) < counts[:, None]
    parts = [inputs.take(part) for part in rows.split(_ROWS_AT_ONCE, 1)]
    laws = [outcome.law(part) for part in parts]
    contrasts = inputs.contrasts()[0][rows].double()

    def means(shift: Tensor) -> Tensor:
        shifts = shift.float()[:, None].split(_ROWS_AT_ONCE, 2)
        shifted = [
            replace(law, margin=law.margin.shifted(s)) for law, s in zip(laws, shifts, strict=True)
        ]
        return torch.cat([law.mean(_NODES) for law in shifted], 1)

    fitted = means(torch.zeros(rows.shape))
    prognoses = torch.cat([_prognosis(outcome, part) for part in parts], 2)
    curves = confounding_curves(
        inputs.covariates[0],
        treatment_residuals[:, inputs.untreated :],
        torch.zeros_like(values).index_add_(0, rows[own], (values[rows] - fitted)[own]),
        int(counts.min()) // _ROWS_A_CURVE,
    )
    weighted = torch.cat(
        [
            net_of_prognosis(
                (treatment_residuals[chosen].T.double() * real)[None],
                (torch.cat([prognosis, curves[chosen].T]) * real)[None],
                inputs.untreated,
            )
            for chosen, real, prognosis in zip(rows, own, prognoses, strict=True)
        ]
    )

    correction = torch.zeros(len(rows), contrasts.shape[2], 1, dtype=torch.float64)
    shift, prior = torch.zeros(rows.shape), None
    for _ in range(_STEPS):
        slopes = (means(shift + _NUDGE) - fitted) / _NUDGE
        if prior is None:
            prior = _PRIOR_WEIGHT * float(slopes.mean().clamp(min=1e-6 * values.std()))
        imbalance = weighted @ (values[rows] - fitted)[..., None] - prior * correction
        jacobian = weighted @ (slopes[..., None] * contrasts)
        step = torch.linalg.solve(jacobian + prior * torch.eye(len(correction[0])), imbalance)
        reach = (contrasts @ step).square().mean(1, keepdim=True).sqrt()
        correction += step / (2 * reach).clamp(min=1)
        if reach.max() < 2e-3:
            break
        shift = (contrasts @ correction)[..., 0]
        fitted = means(shift)
    return replace(outcome, correction=correction[..., 0].float())


def _prognosis(outcome: Outcome, inputs: Inputs) -> Tensor:
    """[members, 1, rows]: the median of eta at the average treatment."""
    return outcome.h(inputs.at_average_treatment())(torch.zeros(1, 1, 1)).double()


def net_of_prognosis(treatment_residuals: Tensor, prognosis: Tensor, untreated: int) -> Tensor:
    """Confounding that the assignment missed does most harm along the prognosis, so that goes.

    `treatment_residuals` is [members, contrasts, rows]; the first `untreated` hold no treatment.
    `prognosis` is [members, any, rows].
    """
    kept, treated = treatment_residuals[:, :untreated], treatment_residuals[:, untreated:]
    controls = torch.cat([kept, prognosis], 1)
    gram = controls @ controls.mT + torch.eye(controls.shape[1])
    return torch.cat(
        [kept, treated - torch.linalg.solve(gram, controls @ treated.mT).mT @ controls], 1
    )
