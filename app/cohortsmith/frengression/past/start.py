"""The regressions from which a chain's links start, so that training only adds what they lack."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from cohortsmith.frengression.numerics.regression import ridge_regression
from cohortsmith.frengression.past.chain import Chain

_RIDGES = (0.3, 3.0, 30.0, 300.0, 3000.0, 1e5)  # in rows: from almost none to no slopes at all
_NEWTON_STEPS = 8  # each ridge starts from the last one's fit
_MOST_ROWS = 50_000  # enough for a start


def start_numeric(
    chain: Chain, position: int, inputs: Tensor, latent: Tensor, held_out: Tensor
) -> None:
    """One link of each member, from the rows at which its variable is on its scale."""
    line = ridge_regression(inputs, latent, chain.unpenalised, held_out)
    chain.network.parts[0][position :: len(chain.links), : inputs.shape[1], 0] = line.slopes
    chain.biases(position)[:, :2] = torch.stack([line.intercepts, line.noise.log() / 2], 1)


def start_all_numeric(chain: Chain, inputs: Tensor, on_scale: Tensor, held_out: Tensor) -> None:
    """Every numeric link of a single member. `on_scale` is [rows, links], `held_out` [rows].

    A link regresses one input on those before it, so one Cholesky factor solves them all.
    """
    numeric = [position for position, link in enumerate(chain.links) if not link.is_state]
    own = [chain.links[position].start for position in numeric]
    every = 1 + len(inputs) // _MOST_ROWS
    inputs, on_scale, held_out = inputs[::every], on_scale[::every, numeric], held_out[::every]
    training, validation = on_scale & ~held_out[:, None], on_scale & held_out[:, None]
    counts = training.sum(0).clamp(min=1)
    centred = inputs[~held_out].double() - inputs[~held_out].mean(0)
    gram, identity = centred.T @ centred, torch.eye(inputs.shape[1], dtype=torch.float64)
    least = torch.full((len(own),), torch.inf)
    slopes, offsets = torch.zeros(len(own), len(gram)), torch.zeros(len(own), 2)
    for ridge in reversed(_RIDGES):
        factor = torch.linalg.cholesky(gram + ridge * identity)
        inverse = torch.linalg.solve_triangular(factor / factor.diag(), identity, upper=False)
        # A latent is 0 off its scale, which thins its slopes by the share of such rows.
        tried = (identity - inverse)[own].float() * (len(centred) / counts[:, None])
        errors = inputs[:, own] - inputs @ tried.T
        intercepts = (errors * training).sum(0) / counts
        squares = (errors - intercepts).square()
        noise = ((squares * training).sum(0) + 1) / (counts + 1)
        error = (squares * validation).sum(0)
        better, least = error < least, torch.minimum(error, least)
        slopes[better] = tried[better]
        offsets[better] = torch.stack([intercepts, noise.log() / 2], 1)[better]
    chain.network.parts[0][numeric, :, 0] = slopes
    chain.network.parts[-1][numeric, 0, :2] = offsets


def start_binary(
    chain: Chain, position: int, inputs: Tensor, state: Tensor, seen: Tensor, held_out: Tensor
) -> None:
    """A logistic regression for each member, on the inputs that it has `seen` [members, inputs]."""
    every, read = 1 + len(inputs) // _MOST_ROWS, seen.any(0).nonzero()[:, 0]
    design = torch.cat([torch.ones(len(inputs), 1), inputs[:, read]], 1)[::every]
    target, held_out = state[::every].float(), held_out[:, ::every]
    free = torch.cat([torch.ones(len(seen), 1), seen[:, read]], 1)
    odds = chain.biases(position).diff(dim=1)

    def newton(fit: Tensor, ridge: float) -> Tensor:
        chances = (odds + fit @ design.T).sigmoid()
        weights = chances * (1 - chances) * ~held_out
        prior = torch.full_like(fit, ridge).index_fill_(1, torch.tensor(0), _RIDGES[0])
        curvature = torch.stack([design.T @ (each[:, None] * design) for each in weights])
        curvature = curvature * free[:, None] * free[..., None] + prior.diag_embed()
        gradient = ((target - chances) * ~held_out) @ design * free - prior * fit
        step: Tensor = torch.linalg.solve(curvature.double(), gradient.double()).float()
        # Full steps overshoot where a rare state is nearly determined.
        return fit + step / ((step @ design.T).abs().amax(1, keepdim=True) / 6).clamp(min=1)

    def held_out_loss(fit: Tensor) -> float:
        logits = odds + fit @ design.T
        return float(((softplus(logits) - target * logits) * held_out).sum())

    # The ridge is eased for as long as held-out rows gain by it.
    best = fit = torch.zeros_like(free)
    least = held_out_loss(best)
    for ridge in reversed(_RIDGES[:-1]):
        for _ in range(_NEWTON_STEPS):
            fit, before = newton(fit, ridge), fit
            if (fit - before).abs().max() < 0.05:
                break
        if (loss := held_out_loss(fit)) >= least:
            break
        best, least = fit, loss
    slopes = chain.network.parts[0][position :: len(chain.links)]
    slopes[:, read, 0], slopes[:, read, 1] = -best[:, 1:] / 2, best[:, 1:] / 2
    chain.biases(position)[:, 1] += best[:, 0]
