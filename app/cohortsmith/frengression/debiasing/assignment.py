"""Makes the simulated arms differ in prognosis and in benefit as much as the real arms do.

The assignment is shrunk, and it is fitted with no regard to what bears on an outcome. So its
treated are too like its untreated, and an effect among them is biased. As in targeted maximum
likelihood, its logits are moved along the expected outcomes until the arms' means of those are
right. That is solved among simulated subjects, since g smooths the real ones.
"""

from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.history import History
from cohortsmith.frengression.data.training_data import TrainingData
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.outcome.arm_means import MOST_ARMS, arm_means, last_hidden
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.past.chain import Chain

_MOST_SCORES = 8  # principal components of the expected outcomes; each costs time
_LEAST_SPREAD = 0.03  # of the largest component's; one with less is mostly the members' noise
_PROJECTED_ROWS = 4096  # enough to find a direction
_RIDGE = 1e-3  # it only settles inputs that repeat one another
_LEAST_EXPLAINED = 0.02  # of a score; where the logits can follow less, its gap is mostly left
_NEWTON_STEPS = 3  # the move is small, so it is nearly linear


def match_assignment(model: Frengression, data: TrainingData, simulated: Tensor) -> Frengression:
    """For one confounded treatment with a few arms. `simulated` are g's baseline values."""
    stage, chain = model.stages[0], model.stages[0].late
    outcomes = {k: each for k, each in enumerate(stage.outcomes) if isinstance(each, Outcome)}
    if not outcomes or data.treatment_kinds != ("nominal",):
        return model
    if not 1 < len(arms := chain.variables[0].atoms) <= MOST_ARMS:
        return model
    # A row is given to one member, so real subjects are repeated to meet several.
    count = len(data.baseline)
    real = torch.arange(-(-len(simulated) // count) * count // MEMBERS * MEMBERS) % count
    spreads = [each[~each.isnan()].std() for each in data.outcomes[0].T[list(outcomes)]]

    def expected(baseline: Tensor) -> Tensor:
        """[outcomes × arms, rows], centred: only differences between arms are the assignment's."""
        history = History(model.design, baseline)
        history.add_treatments({0: arms[0].expand(len(baseline))})
        inputs = history.at_visit(0).by_member(MEMBERS)
        shown = model.design.treatments[0].features(arms)
        pairs = zip(outcomes.values(), spreads, strict=True)
        means = torch.cat([arm_means(each, inputs, shown).flatten(1) / sd for each, sd in pairs])
        return means - means.mean(1, keepdim=True)

    of_simulated, of_real = expected(simulated), expected(data.baseline[real])
    whiten = _whitening(of_simulated)
    given = (data.treatments[0, real, 0] == arms[:, None]).double()
    wanted = given @ _with_ones(whiten @ of_real).T / given.sum()
    context = History(model.design, simulated).for_past(0)
    chain = _targeted(chain, context, whiten @ of_simulated, wanted)
    return replace(model, stages=(replace(stage, late=chain),))


def _whitening(means: Tensor) -> Tensor:
    """The matrix to uncorrelated scores, whose spread is 1 unless they hardly vary."""
    variances, directions = torch.linalg.eigh(means @ means.T / means.shape[1])
    floor = (_LEAST_SPREAD**2 * variances[-1]).clamp(min=_LEAST_SPREAD**4)
    whiten: Tensor = (directions / (variances + floor).sqrt()).T[-_MOST_SCORES:]
    return whiten


def _with_ones(scores: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(scores[..., :1, :]), scores], -2)


def _targeted(chain: Chain, context: Tensor, scores: Tensor, wanted: Tensor) -> Chain:
    """`wanted` [arms, 1 + scores] is the mean of each arm's indicator, times 1 and each score."""
    hidden = last_hidden(chain.network, context[None])
    centre = hidden.mean(1, keepdim=True)
    # The logits cannot read a score, so they move along the nearest thing that they can.
    of_inputs = _projection(context, scores.T)
    linear = context @ of_inputs
    of_hidden = _projection(hidden - centre, scores.T - linear)
    moves = _with_ones((linear + (hidden - centre) @ of_hidden).mT)

    logits, scores = chain.predict(chain.links[0], context[None]), _with_ones(scores).float()
    theta, arms = torch.zeros(wanted.shape), len(wanted)
    prior = (_LEAST_EXPLAINED * wanted[:, :1] * (1 - wanted[:, :1])).repeat(1, len(scores))
    prior[:, 0] *= _RIDGE  # the arms' shares are kept
    for _ in range(_NEWTON_STEPS):
        chances = (logits + theta @ moves).softmax(1)
        gap = wanted - chances.mean(0) @ scores.T / len(context) - prior * theta
        slopes = chances[:, :, None] * (torch.eye(arms)[..., None] - chances[:, None])
        moved = torch.stack([(slopes * each[:, None, None]).mean(0) for each in moves.unbind(1)], 2)
        jacobian = (moved @ scores.T / len(context)).permute(0, 3, 1, 2).reshape(gap.numel(), -1)
        step = torch.linalg.solve(jacobian + prior.flatten().diag(), gap.flatten())
        theta += step.view_as(theta).float()

    network = chain.network.with_weights(chain.network.weights.clone())
    of_scores = theta[:, 1:].T
    network.parts[0][:, : context.shape[1], :arms] += of_inputs @ of_scores
    network.parts[-2][:, :, :arms] += of_hidden @ of_scores
    network.parts[-1][:, :, :arms] += theta[:, 0] - centre @ of_hidden @ of_scores
    return replace(chain, network=network)


def _projection(inputs: Tensor, targets: Tensor) -> Tensor:
    """The slopes [..., inputs, targets] of a ridge regression through the origin."""
    every = 1 + len(targets) // _PROJECTED_ROWS
    inputs, targets = inputs[..., ::every, :].double(), targets[::every].double()
    gram = inputs.mT @ inputs + _RIDGE * len(targets) * torch.eye(inputs.shape[-1])
    slopes: Tensor = torch.linalg.solve(gram, inputs.mT @ targets)
    return slopes.float()
