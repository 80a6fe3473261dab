"""Rescales how far an arm's effect varies between subjects, to what held-out subjects bear out.

Networks find some variation where there is none, and early stopping shrinks what is there. So the
out-of-fold residuals are regressed on the out-of-fold variation, times the part of treatment that
covariates do not explain. The slope says by how much to multiply it. h's last layer is then solved
for those means, so the rows have them too, and drawing them costs no more.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import silu

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.debiasing.correction import TreatmentResiduals
from cohortsmith.frengression.debiasing.equations import out_of_fold
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.margin import FlexibleMargin

_MOST_ARMS = 4  # each is another pass over the rows
_FEWEST_ROWS = 500  # about ten for each weight that is solved for
_MOST_ROWS, _SOLVED_ROWS = 8192, 2048  # bound the time
_NODES = 12  # of quadrature: differences between arms need few
_NUDGE = 0.05  # a finite difference in h's output, wide enough to span rounding
_DOUBT = 0.15  # about the scale of variation that is real, which is near 1
_WORTHWHILE = 0.01  # of the residuals' spread; a smaller change is left undone
_LEVEL_WEIGHT = 0.5  # of keeping a subject's mean, against reaching their effect
_RIDGE = 1e-5  # it only settles weights that repeat one another


def rescale_variation(
    outcome: Outcome,
    values: Tensor,
    inputs: Inputs,
    treatments: TreatmentResiduals,
    held_out: Tensor,
) -> Outcome:
    """Only a numeric outcome is changed, of one treatment with a few arms."""
    is_numeric = outcome.response.levels is None and not outcome.keeps_margin
    if not is_numeric or len(inputs.treatments) != 1 or len(values) < _FEWEST_ROWS:
        return outcome
    unexplained = treatments.contrasts[:, inputs.untreated :][:, : inputs.treatments[0].shape[2]]
    some = torch.arange(0, len(values), 1 + len(values) // _MOST_ROWS)
    inputs, held_out = inputs.take(some[None]), held_out[:, some]
    arms, given = inputs.treatments[0][0].unique(dim=0, return_inverse=True)
    if not 1 < len(arms) <= _MOST_ARMS:
        return outcome
    means = _means(outcome, inputs, arms)
    held = torch.stack([out_of_fold(each, held_out) for each in means])
    own = torch.eye(len(arms), dtype=torch.float64)[:, given]
    # Each arm's indicator less its chance, since the features are linear in the indicators.
    centred = (arms - arms.mean(0)).double()
    surprise = torch.linalg.pinv(centred.T, rtol=1e-5) @ unexplained[some].double().T
    residuals = values[some] - (own * held).sum(0)
    scale = _scale(*_slope(residuals, held, own, surprise))
    chances = (own - surprise)[:, None]
    change = (scale - 1) * _variation(means, chances)
    if change.square().mean().sqrt() < _WORTHWHILE * residuals.std():
        return outcome
    rows = torch.arange(0, len(some), 1 + len(some) // _SOLVED_ROWS)
    inputs, change, chances = inputs.take(rows[None]), change[..., rows], chances[..., rows]
    moved = _moved(outcome, inputs, arms, change, chances)
    # The step is linear, and an outcome's scale may be far from that.
    missed = _means(moved, inputs, arms) - means[..., rows] - change
    return moved if _variation(missed, chances).norm() < change.norm() else outcome


def _means(outcome: Outcome, inputs: Inputs, arms: Tensor) -> Tensor:
    """[arms, members, rows]."""
    return torch.stack([outcome.law(_under(inputs, arm)).mean(_NODES) for arm in arms])


def _under(inputs: Inputs, arm: Tensor) -> Inputs:
    return replace(inputs, treatments=(arm.expand_as(inputs.treatments[0]),))


def _variation(means: Tensor, chances: Tensor) -> Tensor:
    """[arms, ..., rows]: what is left of the means without each arm's and each subject's own."""
    means = means - means.mean(-1, keepdim=True)
    return means - (chances * means).sum(0)


def _slope(residuals: Tensor, means: Tensor, own: Tensor, surprise: Tensor) -> tuple[float, float]:
    """The multiple of the variation that is borne out, and its standard error."""
    variation = _variation(means, own - surprise)
    # Each arm's average effect is the correction's to settle, so it is held apart.
    directions = torch.cat([(surprise * variation).sum(0)[None], surprise[1:], own.sum(0)[None]])
    inverse = torch.linalg.pinv(directions @ directions.T, hermitian=True)
    slopes = inverse @ directions @ residuals
    error = (inverse[0] @ directions * (residuals - slopes @ directions)).norm()
    return 1 + float(slopes[0]), max(float(error), 1e-6)


def _scale(slope: float, error: float) -> float:
    """Near 1 where the variation is real, and near 0 as far as the data favour none at all."""
    spread = math.hypot(error, _DOUBT)
    if_real = 1 + (slope - 1) * (_DOUBT / spread) ** 2
    log_odds = ((slope - 1) / spread) ** 2 / 2 - (slope / error) ** 2 / 2 + math.log(spread / error)
    # Data that say nothing change nothing.
    return if_real * (1 - max(0.0, math.tanh(log_odds / 2)))


def _moved(
    outcome: Outcome, inputs: Inputs, arms: Tensor, change: Tensor, chances: Tensor
) -> Outcome:
    """With its means [arms, members, rows] moved by about `change`, by least squares."""
    assert isinstance(outcome.margin, FlexibleMargin)
    slopes = torch.stack([_slopes(outcome, _under(inputs, arm)) for arm in arms])
    level = (chances[..., None] * slopes).sum(0, keepdim=True)
    terms = torch.cat([slopes - level, _LEVEL_WEIGHT * level]).transpose(0, 1).flatten(1, 2)
    wanted = torch.cat([change, 0 * change[:1]]).transpose(0, 1).flatten(1)
    gram = terms.mT @ terms
    ridge = _RIDGE * gram.diagonal(dim1=1, dim2=2).mean(1)[:, None, None] * torch.eye(gram.shape[1])
    steps = torch.linalg.solve(gram + ridge, terms.mT @ wanted[..., None])[..., 0].float()

    f, h = (
        network.with_weights(network.weights.clone())
        for network in (outcome.margin.network, outcome.association)
    )
    width = arms.shape[1]
    of_spread, of_hidden, of_inputs, of_bias = steps.split([width, h.sizes[-2], h.sizes[0], 1], 1)
    # f's spread scales the prognosis in an arm. h's takes that back out of the noise.
    f.parts[0][:, :width, 1] += of_spread
    h.parts[0][:, :width, 1] -= of_spread
    h.parts[-2][:, :, 0] += of_hidden
    h.parts[0][:, :, 0] += of_inputs
    h.parts[-1][:, :, 0] += of_bias
    return replace(outcome, margin=FlexibleMargin(f), association=h)


def _slopes(outcome: Outcome, inputs: Inputs) -> Tensor:
    """[members, rows, weights]: of the mean, in each weight that `_moved` changes."""
    law, shown = outcome.law(inputs), inputs.for_association()
    assert law.association is not None
    up, down = (
        replace(law, association=law.association.shifted(torch.tensor(step))).mean(_NODES)
        for step in (_NUDGE, -_NUDGE)
    )
    hidden, layers = shown, outcome.association.parts[1:-2]
    for matrix, bias in zip(layers[::2], layers[1::2], strict=True):
        hidden = silu(hidden @ matrix + bias)
    prognosis = law.association(torch.zeros(1, 1, 1)).mT
    rest = torch.cat([shown, torch.ones_like(shown[..., :1])], 2).expand(len(hidden), -1, -1)
    terms = torch.cat([prognosis * inputs.treatments[0], hidden, rest], 2)
    return ((up - down) / (2 * _NUDGE))[..., None] * terms
