"""Ranks inputs by how much they explain, for when there are too many for the subjects.

With hundreds of inputs, a network overfits before it has found the few that matter.
"""

import math

import torch
from torch import Tensor

_ROWS_AN_INPUT = 50  # a hidden layer needs several times a regression's ten
_FEWEST = 8  # so that a small study still has its chief covariates
_MOST = 64  # bounds the time of selection
_MOST_ROWS = 5000  # enough to rank inputs
_CROWDED = 4  # inputs for each place, past which false finds outnumber true ones
_CHANCE_GAIN = 1.5  # times log(inputs): a little under the largest gain of useless inputs


def screen(inputs: Tensor, targets: Tensor, known: Tensor, training: Tensor) -> Tensor:
    """[members, inputs]: the step at which forward selection takes each input, or infinity.

    `targets` and `known`, which is adjusted for, are [rows, width]. Each member sees only its
    `training` rows. Where there is room for every input, all are taken at step 0.
    """
    width = inputs.shape[1]
    room = min(_MOST, max(_FEWEST, int(training[0].sum()) // _ROWS_AN_INPUT))
    if width <= room:
        return torch.zeros(len(training), width)
    chosen = [rows.nonzero()[:, 0] for rows in training]
    chosen = [rows[:: -(-len(rows) // _MOST_ROWS)] for rows in chosen]
    return torch.stack([_select(inputs[r], targets[r], known[r], room) for r in chosen])


def _select(inputs: Tensor, targets: Tensor, known: Tensor, room: int) -> Tensor:
    # Three shapes of each input, so that a bowl or a step counts as well as a slope.
    columns = inputs.T.contiguous()
    shapes = torch.stack([columns, columns.abs(), (4 * columns).sigmoid_().mul_(2)], 1)
    bases = orthonormal(shapes.sub_(shapes.mean(2, keepdim=True)).mT)
    freedom = bases.square().sum((1, 2))
    taken = orthonormal(torch.cat([torch.ones(len(known), 1), known], 1))
    steps = torch.full((len(bases),), torch.inf)
    # Among very many inputs the best of the useless look useful, and a network would learn them.
    threshold = _CHANCE_GAIN * math.log(len(bases)) if len(bases) > _CROWDED * room else -math.inf
    flat = bases.mT.flatten(0, 1)  # one product for all inputs
    for step in range(room):
        residual = targets - taken @ (taken.T @ targets)
        by_chance = residual.square().sum() / len(residual)
        gains = (residual.T @ flat.T).square_().sum(0).view(-1, 3).sum(1) - 2 * freedom * by_chance
        best = int(gains.masked_fill(steps.isfinite(), -torch.inf).argmax())
        if step and gains[best] < threshold * by_chance / targets.shape[1]:
            break
        steps[best] = step
        taken = torch.cat([taken, orthonormal(bases[best] - taken @ (taken.T @ bases[best]))], 1)
    return steps


def orthonormal(columns: Tensor) -> Tensor:
    """A basis of the columns' span, padded with zeros."""
    sizes, directions = torch.linalg.eigh((columns.mT @ columns).double())
    scales = torch.where(sizes > 1e-2, sizes.clamp(min=1e-2).rsqrt(), 0.0)
    basis: Tensor = (directions * scales[..., None, :]).float().mT @ columns.mT
    return basis.mT


def independent_terms(moments: Tensor, least_new: Tensor) -> Tensor:
    """Those of which earlier terms leave `least_new` of the variance. The first is the constant."""
    left = moments - torch.outer(moments[0], moments[0])
    needed, kept = least_new * left.diagonal() + 1e-6, [0]
    for k in range(1, len(moments)):
        if left[k, k] > needed[k]:
            kept.append(k)
            left[k:, k:] -= torch.outer(left[k, k:], left[k, k:]) / left[k, k]
    return torch.tensor(kept)
