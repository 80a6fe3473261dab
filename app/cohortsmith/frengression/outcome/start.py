"""The linear normal model from which f and h start, so that training only adds what it lacks."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.numerics.regression import ridge_regression
from cohortsmith.frengression.outcome.association import linear_association
from cohortsmith.frengression.outcome.conditional import Outcome
from cohortsmith.frengression.outcome.margin import linear_margin
from cohortsmith.frengression.outcome.response import Response


@dataclass(frozen=True)
class Start:
    """`trainable` has the shape of h's weights: screened-out inputs keep their linear terms."""

    outcome: Outcome
    latent: Tensor
    spread: Tensor
    residual_spread: float
    trainable: Tensor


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
    members, features, unpenalised = len(held_out), inputs.for_association()[0], inputs.unpenalised
    line = ridge_regression(
        features, latent, unpenalised, held_out, None if response.levels is None else ends
    )
    explained = line.slopes[:, unpenalised:] @ features[:, unpenalised:].T
    total = (explained.var(1) + line.noise).sqrt()

    margin = linear_margin(
        torch.cat(
            [line.slopes[:, :unpenalised], torch.zeros(members, inputs.modifiers.shape[2])], 1
        ),
        torch.stack([line.intercepts, total.log()], 1),
        pre_additive=pre_additive,
        generator=generator,
    )
    seen = torch.cat([torch.ones(members, unpenalised), line.steps.isfinite().float()], 1)
    if pre_additive:
        # This h does not read treatments: f could not extrapolate what h had learnt.
        seen[:, : unpenalised - inputs.past.shape[2]] = 0
    slopes, spread = line.slopes[:, unpenalised:] / total[:, None], line.noise.sqrt() / total
    association = linear_association(slopes, spread, seen, generator)
    outcome = Outcome(response, margin, association)
    return Start(
        outcome, latent, total, float(line.noise.mean().sqrt()), association.trainable(seen)
    )


def recentre(start: Start, intervened: Inputs) -> Start:
    """Moves into f the effect that treatments have through covariates. The fit is unchanged."""
    features, unpenalised = intervened.for_association(), intervened.unpenalised
    association = start.outcome.association.with_weights(start.outcome.association.weights.clone())
    design = torch.cat([torch.ones(features.shape[1], 1), features[0, :, :unpenalised]], 1).double()
    located = association(features)[:, 0].double()
    gram = design.T @ design + torch.eye(unpenalised + 1)
    moved = torch.linalg.solve(gram, design.T @ located.T).T.float()
    association.parts[-1][:, 0, 0] -= moved[:, 0]
    association.parts[0][:, :unpenalised, 0] -= moved[:, 1:]
    margin = start.outcome.margin.raised(moved * start.spread[:, None])
    return replace(start, outcome=replace(start.outcome, margin=margin, association=association))
