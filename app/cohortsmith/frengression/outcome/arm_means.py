"""Each subject's expected outcome under each arm, and how h is moved to give other ones.

The new means are put into h's last layer by least squares, so the rows have them too, and drawing
them costs hardly more.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import silu

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.numerics.network import Network
from cohortsmith.frengression.numerics.spline import SPLINE_OUTPUTS
from cohortsmith.frengression.outcome.association import with_arm_outputs
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.margin import FlexibleMargin

MOST_ARMS = 4  # each is another pass over the rows
_NODES = 12  # of quadrature: differences between arms need few
_NUDGE = 0.05  # a finite difference in h's output, wide enough to span rounding
_LEVEL_WEIGHT = 0.5  # of keeping a subject's mean, against reaching their effect
_RIDGE = 1e-5  # it only settles weights that repeat one another


def arm_means(outcome: Outcome, inputs: Inputs, arms: Tensor) -> Tensor:
    """[arms, members, rows]. `arms` [arms, width] are the one treatment's features."""
    return torch.stack([outcome.law(_under(inputs, arm)).mean(_NODES) for arm in arms])


def _under(inputs: Inputs, arm: Tensor) -> Inputs:
    return replace(inputs, treatments=(arm.expand_as(inputs.treatments[0]),))


def with_means_moved(
    outcome: Outcome, inputs: Inputs, arms: Tensor, change: Tensor, chances: Tensor, read: Tensor
) -> Outcome:
    """By about `change` [arms, members, rows], which averages 0 over each subject's `chances`.

    Each arm gets weights of its own on h's last hidden layer, and on the inputs that are `read`.
    """
    assert isinstance(outcome.margin, FlexibleMargin)
    slopes = torch.stack([_slopes(outcome, _under(inputs, arm), read) for arm in arms])
    level = (chances[..., None] * slopes).sum(0, keepdim=True)
    terms = torch.cat([slopes - level, _LEVEL_WEIGHT * level]).transpose(0, 1).flatten(1, 2)
    wanted = torch.cat([change, 0 * change[:1]]).transpose(0, 1).flatten(1)
    gram = terms.mT @ terms
    ridge = _RIDGE * gram.diagonal(dim1=1, dim2=2).mean(1)[:, None, None] * torch.eye(gram.shape[1])
    steps = torch.linalg.solve(gram + ridge, terms.mT @ wanted[..., None])[..., 0].float()

    width, f = arms.shape[1], outcome.margin.with_weights(outcome.margin.weights.clone())
    h = with_arm_outputs(outcome.association, width)
    # f's spread scales the prognosis in an arm. h's takes that back out of the noise.
    f.network.parts[0][:, :width, 1] += steps[:, :width]
    h.parts[0][:, :width, 1] -= steps[:, :width]
    by_output = steps[:, width:].unflatten(1, (1 + width, -1)).unbind(1)
    for output, own in zip([0, *range(SPLINE_OUTPUTS, h.sizes[-1])], by_output, strict=True):
        of_hidden, of_inputs, of_bias = own.split([h.sizes[-2], len(read), 1], 1)
        h.parts[-2][:, :, output] += of_hidden
        h.parts[0][:, read, output] += of_inputs
        h.parts[-1][:, :, output] += of_bias
    return replace(outcome, margin=f, association=h)


def last_hidden(network: Network, inputs: Tensor) -> Tensor:
    """[members, rows, width]: what the last layer reads. Trailing inputs may be left off."""
    layers = network.parts[1:-2]
    for matrix, bias in zip(layers[::2], layers[1::2], strict=True):
        inputs = silu(inputs @ matrix[:, : inputs.shape[2]] + bias, inplace=True)
    return inputs


def _slopes(outcome: Outcome, inputs: Inputs, read: Tensor) -> Tensor:
    """[members, rows, weights]: of the mean, in each weight that is solved for."""
    law, shown = outcome.law(inputs), inputs.for_association()
    assert law.association is not None
    up, down = (
        replace(law, association=law.association.shifted(torch.tensor(step))).mean(_NODES)
        for step in (_NUDGE, -_NUDGE)
    )
    hidden = last_hidden(outcome.association, shown)
    prognosis, arm = law.association(torch.zeros(1, 1, 1)).mT, inputs.treatments[0]
    rest = torch.cat([shown[..., read], torch.ones_like(shown[..., :1])], 2)
    last = torch.cat([hidden, rest.expand(len(hidden), -1, -1)], 2)
    terms = torch.cat([prognosis * arm, last, *(last * x for x in arm.split(1, 2))], 2)
    return ((up - down) / (2 * _NUDGE))[..., None] * terms
