"""The linear normal model from which f and h start, so that training only adds what it lacks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.margin import linear_margin
from cohortsmith.frengression.network import new_network
from cohortsmith.frengression.outcome import Inputs, Outcome
from cohortsmith.frengression.response import Response
from cohortsmith.frengression.screening import screen
from cohortsmith.frengression.spline import SPLINE_OUTPUTS

_HIDDEN = (40, 40)
_RIDGES = (0.1, 3.0, 30.0, 300.0, 3000.0, 1e5)
_SPARED = (0, 2, 4, 8, 16)


@dataclass(frozen=True)
class Start:
    """`trainable` has the shape of h's weights: screened-out inputs keep their linear terms."""

    outcome: Outcome
    residual_spread: float
    trainable: Tensor


def linear_start(
    response: Response,
    latent: Tensor,
    inputs: Inputs,
    held_out: Tensor,
    generator: torch.Generator,
    *,
    pre_additive: bool,
) -> Start:
    members, features = len(held_out), inputs.for_association()[0]
    treated = sum(part.shape[2] for part in inputs.treatments)
    steps = screen(features[:, treated:], latent[:, None], features[:, :treated], ~held_out)
    intercepts, slopes, noise = _regress(features, latent, treated, steps, held_out)
    explained = slopes[:, treated:] @ features[:, treated:].T
    total = (explained.var(1) + noise).sqrt()

    margin = linear_margin(
        torch.cat([slopes[:, :treated], torch.zeros(members, inputs.modifiers.shape[2])], 1),
        torch.stack([intercepts, total.log()], 1),
        pre_additive=pre_additive,
        generator=generator,
    )
    # A pre-additive h does not read treatments: f could not extrapolate what h had learnt.
    seen = torch.cat(
        [torch.full((members, treated), float(not pre_additive)), steps.isfinite().float()], 1
    )
    sizes = (features.shape[1], *_HIDDEN, SPLINE_OUTPUTS)
    association = new_network(members, sizes, generator, seen)
    association.parts[0][:, treated:, 0] = slopes[:, treated:] / total[:, None]
    association.parts[-1][:, 0, 1] = (noise.sqrt() / total).log()
    outcome = Outcome(response, margin, association)
    return Start(outcome, float(noise.mean().sqrt()), association.trainable(seen))


def _regress(
    features: Tensor, latent: Tensor, treated: int, steps: Tensor, held_out: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each member's intercept, slopes and residual variance.

    Held-out rows choose the ridge, and how many leading covariates it spares. It never shrinks
    a treatment.
    """
    design, target = (
        torch.cat([torch.ones(len(features), 1), features], 1).double(),
        latent.double(),
    )
    grams = torch.stack([design[~rows].T @ design[~rows] for rows in held_out])
    moments = torch.stack([design[~rows].T @ target[~rows] for rows in held_out])

    def solve(ridge: float, spared: int) -> Tensor:
        penalties = torch.where(steps < spared, _RIDGES[0], ridge)
        penalties = torch.cat([torch.full((len(steps), 1 + treated), 1e-3), penalties], 1)
        solution: Tensor = torch.linalg.solve(grams + penalties.diag_embed(), moments)
        return solution

    def squared_errors(fit: Tensor, rows: Tensor) -> Tensor:
        return ((fit @ design.T - target).square() * rows).sum(1) / rows.sum(1).clamp(min=1)

    fits = (
        solve(ridge, spared) for ridge in _RIDGES for spared in (_SPARED if steps.any() else (0,))
    )
    best = min(fits, key=lambda fit: float(squared_errors(fit, held_out).mean()))
    noise = squared_errors(best, ~held_out).clamp(min=1e-6)
    return best[:, 0].float(), best[:, 1:].float(), noise.float()
