"""The linear normal model from which f and h start, so that training only adds what it lacks."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression import normal
from cohortsmith.frengression.margin import linear_margin
from cohortsmith.frengression.network import new_network
from cohortsmith.frengression.outcome import Inputs, Outcome
from cohortsmith.frengression.response import Response
from cohortsmith.frengression.screening import screen
from cohortsmith.frengression.spline import SPLINE_OUTPUTS

_HIDDEN = (40, 40)
_RIDGES = (0.1, 3.0, 30.0, 300.0, 3000.0, 1e5)
_EM_STEPS = 8
_SPARED = (0, 2, 4, 8, 16)


@dataclass(frozen=True)
class Start:
    """`trainable` has the shape of h's weights: screened-out inputs keep their linear terms."""

    outcome: Outcome
    latent: Tensor
    spread: Tensor
    residual_spread: float
    trainable: Tensor


@dataclass(frozen=True)
class Line:
    """Each member's regression. `steps` ranks the inputs after the leading ones."""

    intercepts: Tensor
    slopes: Tensor
    noise: Tensor
    steps: Tensor


def linear_start(
    response: Response,
    values: Tensor,
    inputs: Inputs,
    held_out: Tensor,
    generator: torch.Generator,
    *,
    pre_additive: bool,
) -> Start:
    ends = response.scale.encode(values)
    latent = normal.between(*ends, torch.rand(len(values), generator=generator)).float()
    members, features, leading = len(held_out), inputs.for_association()[0], inputs.leading
    line = regress(features, latent, leading, held_out, None if response.levels is None else ends)
    explained = line.slopes[:, leading:] @ features[:, leading:].T
    total = (explained.var(1) + line.noise).sqrt()

    margin = linear_margin(
        torch.cat([line.slopes[:, :leading], torch.zeros(members, inputs.modifiers.shape[2])], 1),
        torch.stack([line.intercepts, total.log()], 1),
        pre_additive=pre_additive,
        generator=generator,
    )
    seen = torch.cat([torch.ones(members, leading), line.steps.isfinite().float()], 1)
    if pre_additive:
        # This h does not read treatments: f could not extrapolate what h had learnt.
        seen[:, : leading - inputs.past.shape[2]] = 0
    sizes = (features.shape[1], *_HIDDEN, SPLINE_OUTPUTS)
    association = new_network(members, sizes, generator, seen)
    association.parts[0][:, leading:, 0] = line.slopes[:, leading:] / total[:, None]
    association.parts[-1][:, 0, 1] = (line.noise.sqrt() / total).log()
    outcome = Outcome(response, margin, association)
    return Start(
        outcome, latent, total, float(line.noise.mean().sqrt()), association.trainable(seen)
    )


def recentre(start: Start, intervened: Inputs) -> Start:
    """Moves into f the effect that treatments have through covariates. The fit is unchanged."""
    features, leading = intervened.for_association(), intervened.leading
    association = start.outcome.association.with_weights(start.outcome.association.weights.clone())
    design = torch.cat([torch.ones(features.shape[1], 1), features[0, :, :leading]], 1).double()
    located = association(features)[:, 0].double()
    gram = design.T @ design + torch.eye(leading + 1)
    moved = torch.linalg.solve(gram, design.T @ located.T).T.float()
    association.parts[-1][:, 0, 0] -= moved[:, 0]
    association.parts[0][:, :leading, 0] -= moved[:, 1:]
    margin = start.outcome.margin.raised(moved * start.spread[:, None])
    return replace(start, outcome=replace(start.outcome, margin=margin, association=association))


def regress(
    features: Tensor,
    latent: Tensor,
    leading: int,
    held_out: Tensor,
    stretches: tuple[Tensor, Tensor] | None = None,
) -> Line:
    """Held-out rows choose the ridge, and how many of the best inputs it spares.

    It never shrinks the `leading` ones. Latents that were drawn blindly within `stretches` would
    weaken every slope, so they are then estimated along with it, by EM.
    """
    steps = screen(features[:, leading:], latent[:, None], features[:, :leading], ~held_out)
    design, target = (
        torch.cat([torch.ones(len(features), 1), features], 1).double(),
        latent.double(),
    )
    grams = torch.stack([design[~rows].T @ design[~rows] for rows in held_out])
    moments = torch.stack([design[~rows].T @ target[~rows] for rows in held_out])

    def penalised(ridge: float, spared: int) -> Tensor:
        penalties = torch.where(steps < spared, _RIDGES[0], ridge)
        return (
            grams
            + torch.cat([torch.full((len(steps), 1 + leading), 1e-3), penalties], 1).diag_embed()
        )

    def mean_over(values: Tensor, rows: Tensor) -> Tensor:
        return (values * rows).sum(1) / rows.sum(1).clamp(min=1)

    def errors(gram: Tensor) -> Tensor:
        fit: Tensor = torch.linalg.solve(gram, moments)
        return (fit @ design.T - target).square()

    choices = (
        penalised(ridge, spared)
        for ridge in _RIDGES
        for spared in (_SPARED if steps.any() else (0,))
    )
    gram = min(choices, key=lambda gram: float(mean_over(errors(gram), held_out).mean()))
    best, noise = (
        torch.linalg.solve(gram, moments),
        mean_over(errors(gram), ~held_out).clamp(min=1e-6),
    )
    for _ in range(_EM_STEPS if stretches else 0):
        assert stretches is not None
        means, variances = normal.truncated_moments(
            *stretches, best @ design.T, noise.sqrt()[:, None]
        )
        best = torch.linalg.solve(gram, (means * ~held_out) @ design)
        noise = mean_over((means - best @ design.T).square() + variances, ~held_out).clamp(min=0.01)
    return Line(best[:, 0].float(), best[:, 1:].float(), noise.float(), steps)
