"""Re-estimates how an arm's effect varies between subjects, from out-of-fold residuals.

Networks find some variation where there is none, and early stopping shrinks what is there. So the
residuals are regressed on the variation, times the part of treatment that covariates do not
explain, as in Nie and Wager's R-learner. The variation has two parts, since one multiple for both
would keep the networks' noise wherever a linear trend is real:

    linear in the covariates    its slopes are estimated afresh, and shrunk by empirical Bayes
    the rest                    it is multiplied by as much as held-out subjects bear out

Where slopes would be too many to estimate, all of it counts as the rest.
"""

import math

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import MOST_INTERACTIONS, Inputs
from cohortsmith.frengression.debiasing.correction import TreatmentResiduals, estimable
from cohortsmith.frengression.debiasing.equations import out_of_fold
from cohortsmith.frengression.outcome.arm_means import MOST_ARMS, arm_means, with_means_moved
from cohortsmith.frengression.outcome.conditional import Outcome

_FEWEST_ROWS = 500  # about five for each weight that is solved for
_MOST_ROWS, _SOLVED_ROWS = 8192, 2048  # bound the time
_UNITS_A_SLOPE = 50  # subjects or clusters; with fewer, a sandwich covariance is too rough
_DOUBT = 0.15  # about the scale of variation that is real, which is near 1
_WORTHWHILE = 0.01  # of the residuals' spread; a smaller change is left undone
_EM_STEPS = 100  # a slope that is noise falls as one over their number


def refit_variation(
    outcome: Outcome,
    values: Tensor,
    inputs: Inputs,
    treatments: TreatmentResiduals,
    held_out: Tensor,
    units: Tensor,
) -> Outcome:
    """Only a numeric outcome is changed, of one treatment with a few arms.

    `units` [rows] number the subjects or their clusters.
    """
    is_numeric = outcome.response.levels is None and not outcome.keeps_margin
    if not is_numeric or len(inputs.treatments) != 1 or len(values) < _FEWEST_ROWS:
        return outcome
    unexplained = treatments.contrasts[:, inputs.untreated :][:, : inputs.treatments[0].shape[2]]
    some = torch.arange(0, len(values), 1 + len(values) // _MOST_ROWS)
    inputs, held_out = inputs.take(some[None]), held_out[:, some]
    arms, given = inputs.treatments[0][0].unique(dim=0, return_inverse=True)
    if not 1 < len(arms) <= MOST_ARMS:
        return outcome
    means, units = arm_means(outcome, inputs, arms), units[some].unique(return_inverse=True)[1]
    held = torch.stack([out_of_fold(each, held_out) for each in means])
    own = torch.eye(len(arms), dtype=torch.float64)[:, given]
    # Each arm's indicator less its chance, since the features are linear in the indicators.
    centred = (arms - arms.mean(0)).double()
    surprise = torch.linalg.pinv(centred.T, rtol=1e-5) @ unexplained[some].double().T
    residuals, chances = values[some] - (own * held).sum(0), (own - surprise)[:, None]

    read = _with_slopes(outcome, inputs.covariates[0], own, int(units.max()) + 1)
    covariates = inputs.covariates[0][:, read].double()
    found = (surprise * _variation(held, own - surprise)).sum(0)
    scale, slopes = _borne_out(residuals, found, surprise, covariates, units)
    linear = torch.nn.functional.pad(slopes @ covariates.T, (0, 0, 1, 0))
    change = _variation((scale - 1) * means + linear[:, None], chances)
    if change.square().mean().sqrt() < _WORTHWHILE * residuals.std():
        return outcome
    rows = torch.arange(0, len(some), 1 + len(some) // _SOLVED_ROWS)
    inputs, change, chances = inputs.take(rows[None]), change[..., rows], chances[..., rows]
    moved = with_means_moved(outcome, inputs, arms, change, chances, inputs.unpenalised + read)
    # The step is linear, and an outcome's scale may be far from that.
    missed = arm_means(moved, inputs, arms) - means[..., rows] - change
    return moved if _variation(missed, chances).norm() < change.norm() else outcome


def _with_slopes(outcome: Outcome, covariates: Tensor, own: Tensor, units: int) -> Tensor:
    """The covariates in which an effect gets a slope: all that every arm can estimate, or none.

    An outcome on normal scores is skewed or has spikes, so its effect is unlikely to be linear.
    """
    room = min(MOST_INTERACTIONS, units // _UNITS_A_SLOPE) // (len(own) - 1)
    none = torch.arange(0)
    if len(outcome.response.scale.latents) > 2 or not 0 < covariates.shape[1] <= 2 * room:
        return none
    read = torch.stack([estimable(covariates[arm > 0]) for arm in own]).all(0).nonzero()[:, 0]
    return read if len(read) <= room else none


def _variation(means: Tensor, chances: Tensor) -> Tensor:
    """[arms, ..., rows]: what is left of the means without each arm's and each subject's own."""
    means = means - means.mean(-1, keepdim=True)
    return means - (chances * means).sum(0)


def _borne_out(
    residuals: Tensor, found: Tensor, surprise: Tensor, covariates: Tensor, units: Tensor
) -> tuple[float, Tensor]:
    """A multiple of the variation, and slopes [arms - 1, covariates] to add to that.

    `found` [rows] is what the networks' variation adds to each subject's fitted value.
    """
    covariates = (covariates - covariates.mean(0)).T
    products = (surprise[1:, None] * covariates).flatten(0, 1)
    # Each arm's average effect and the prognosis are the correction's to settle.
    lines = torch.cat([products, surprise[1:], covariates, torch.ones_like(found)[None]])
    of_networks = torch.linalg.pinv(lines @ lines.T, hermitian=True) @ lines @ found
    terms = torch.cat([(found - of_networks @ lines)[None], lines])
    weights = torch.linalg.pinv(terms @ terms.T, hermitian=True) @ terms
    estimates = weights @ (residuals + found)
    influence = weights * (residuals + found - estimates @ terms)
    influence = influence.new_zeros(len(terms), int(units.max()) + 1).index_add_(
        1, units, influence
    )
    covariance, linear = influence @ influence.T, slice(1, 1 + len(products))
    error = max(float(covariance[0, 0].sqrt()), 1e-6)
    scale = _scale(float(estimates[0]), error)
    slopes = _shrunk(estimates[linear], covariance[linear, linear])
    added = slopes - scale * of_networks[: len(products)]
    return scale, added.view(len(surprise) - 1, len(covariates))


def _shrunk(slopes: Tensor, covariance: Tensor) -> Tensor:
    """Each by a normal prior whose variance is estimated, then all by James and Stein's factor."""
    if not len(slopes):
        return slopes
    covariance = covariance + 1e-12 * torch.eye(len(slopes))
    variances = slopes.square() + covariance.diagonal()
    for _ in range(_EM_STEPS):
        kept = variances[:, None] * torch.linalg.inv(variances.diag() + covariance)
        variances = (kept @ slopes).square() + variances * (1 - kept.diagonal())
    evidence = float(slopes @ torch.linalg.solve(covariance, slopes))
    shrunk: Tensor = kept @ slopes * (1 - len(slopes) / max(evidence, len(slopes)))
    return shrunk


def _scale(slope: float, error: float) -> float:
    """Near 1 where the variation is real, and near 0 as far as the data favour none at all."""
    spread = math.hypot(error, _DOUBT)
    if_real = 1 + (slope - 1) * (_DOUBT / spread) ** 2
    log_odds = ((slope - 1) / spread) ** 2 / 2 - (slope / error) ** 2 / 2 + math.log(spread / error)
    # Data that say nothing change nothing.
    return if_real * (1 - max(0.0, math.tanh(log_odds / 2)))
