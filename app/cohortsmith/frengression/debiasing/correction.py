"""The cross-fitted correction that takes shrinkage and optimiser noise out of a fit.

Out-of-fold residuals are made orthogonal to the part of treatment that covariates do not explain.
The error left in an effect is then of the order of the product of the errors in h and in the
assignment. They are made orthogonal to each covariate too, so that a main-effects regression on
the samples has the coefficients that it has on the data.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.data.scale import FEWEST_SHARING
from cohortsmith.frengression.data.training_data import StepRows
from cohortsmith.frengression.debiasing.confounding import confounding_curves
from cohortsmith.frengression.debiasing.equations import Equations, out_of_fold
from cohortsmith.frengression.numerics.network import Network
from cohortsmith.frengression.numerics.screening import independent_terms

# In subjects or events. It keeps the fit as it is in directions that the data do not identify.
PRIOR_WEIGHT = 0.2
_ROWS_A_CURVE = 22  # each costs the effect a degree of freedom, so they take under a twentieth
# Subjects or events for each main effect, below which these are shrunk towards the network's.
ENOUGH = 7
_MOST_BY_TIME = 128  # products of time and the baseline; each is work for every row streamed
_LEAST_KEPT = 0.1  # main effects that would be shrunk further are not worth solving for
_ROWS_FOR_A_MEDIAN = 1000  # it only has to find a value that nearly everyone has
_LEAST_NEW = 1e-3  # of a term's variance; with less, it repeats the others up to rounding
_FIXED = 1e12  # a prior that holds a term at 0


@dataclass(frozen=True)
class TreatmentResiduals:
    """`contrasts` [rows, any] are less what covariates predict, if they are `confounded` at all."""

    contrasts: Tensor
    confounded: bool


def equations_for(
    rows: StepRows,
    treatments: TreatmentResiduals,
    prognosis: Tensor,
    residuals: Tensor,
    slopes: Tensor,
    held_out: Tensor,
    *,
    information: float,
    unit: float,
    baseline: int = 0,
) -> Equations:
    """At the uncorrected fit. The four tensors are [members, rows].

    `information` counts the subjects or events behind it, and `unit` is the slope of one of them.
    The first so many covariates, the `baseline`, get a slope at each time if there is room.
    """
    inputs, first = rows.inputs, rows.inputs.untreated
    contrasts, covariates = treatments.contrasts.double(), inputs.main_effects()[0].double()
    controls = [contrasts[:, :first], out_of_fold(prognosis, held_out)[:, None].double()]
    if treatments.confounded:
        left = treatments.contrasts[:, first:], out_of_fold(residuals, held_out)
        most = int(information) // _ROWS_A_CURVE
        controls.append(confounding_curves(inputs.covariates[0], *left, most).double())
    treated = _net_of(contrasts[:, first:], torch.cat(controls, 1))
    if 0 < baseline * inputs.times <= _MOST_BY_TIME:
        wider = torch.cat([covariates, inputs.by_time(baseline)[0].double()], 1)
        covariates = wider if information >= ENOUGH * estimable(wider).sum() else covariates
    shrinkage = main_effect_shrinkage(covariates, information, len(contrasts.T) - 1)
    covariates = covariates[:, : len(shrinkage)]
    prior = torch.cat([contrasts.new_zeros(len(contrasts.T)), shrinkage * slopes.mean(0).sum()])
    return Equations(
        rows.subjects,
        torch.cat([inputs.contrasts()[0].double(), covariates], 1),
        torch.cat([contrasts[:, :first], treated, covariates], 1),
        prior + PRIOR_WEIGHT * unit,
        slopes.mean(0),
        residuals.T,
    )


def _net_of(treated: Tensor, controls: Tensor) -> Tensor:
    """Confounding that the assignment missed does most harm along the prognosis, so that goes."""
    gram = controls.T @ controls + torch.eye(controls.shape[1])
    net: Tensor = treated - controls @ torch.linalg.solve(gram, controls.T @ treated)
    return net


def estimable(covariates: Tensor) -> Tensor:
    """Which columns of [rows, any] to fit: none that few subjects have, or that repeats others.

    Fitting a rare level would replay its subjects' outcomes, and so would fitting all the others.
    """
    usual = covariates[:: 1 + len(covariates) // _ROWS_FOR_A_MEDIAN].median(0).values
    shared = (covariates != usual).sum(0) >= FEWEST_SHARING
    order = shared.byte().argsort(stable=True)
    terms = torch.cat([covariates.new_ones(len(covariates), 1), covariates[:, order]], 1).double()
    kept = independent_terms(terms.T @ terms / len(terms), torch.tensor(_LEAST_NEW))[1:] - 1
    return shared & torch.isin(torch.arange(len(shared)), order[kept])


def main_effect_shrinkage(covariates: Tensor, information: float, others: int) -> Tensor:
    """Each main effect's prior, as a multiple of the data's weight. Empty if none is fitted."""
    shared = estimable(covariates)
    kept = min(1.0, information / (ENOUGH * max(1, int(shared.sum()))))
    if kept**3 < _LEAST_KEPT or information <= 2 * others or not shared.any():
        return covariates.new_empty(0)
    return torch.where(shared, (kept**-3 - 1) * covariates.var(0), _FIXED)


def with_slopes(network: Network, slopes: Tensor) -> Network:
    """With `slopes` [members, k] added to the first output's linear terms in the last k inputs."""
    network = network.with_weights(network.weights.clone())
    network.parts[0][:, network.sizes[0] - slopes.shape[1] :, 0] += slopes.float()
    return network
