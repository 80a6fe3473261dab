"""Surrogate subjects, simulated from the noisy marginals. Using them spends no privacy budget."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from cohortsmith.frengression.data.plan import ATTENDED
from cohortsmith.frengression.data.training_data import TrainingData
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.simulation.course import natural
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.simulator import ModelSimulator
from cohortsmith.privacy.marginals import Group, Marginals, complete, missing_share

# A guess at how alike one visit's value is to the last. It only shapes the optimiser's steps.
_PERSISTENCE = 0.6
_GROUPS: tuple[Group, ...] = ("baseline", "covariates", "treatments", "outcomes")


def draw_surrogate(
    like: TrainingData, marginals: Marginals, count: int, generator: torch.Generator
) -> TrainingData:
    """Columns are independent, and nobody is lost. Only the shapes of `like` are used."""
    plan, drawn = like.plan, {}
    for group in _GROUPS:
        visits = 1 if group == "baseline" else plan.visits
        values = torch.zeros(visits, count, getattr(like, group).shape[-1], dtype=torch.float64)
        later = marginals.of(group, 1)
        for index, first in marginals.of(group, 0).items():
            latent = torch.randn(count, generator=generator)
            values[..., index] = draw_column(first, latent, generator)
            for visit in range(1, visits) if index in later else ():
                fresh = torch.randn(count, generator=generator)
                latent = _PERSISTENCE * latent + math.sqrt(1 - _PERSISTENCE**2) * fresh
                values[visit, :, index] = draw_column(later[index], latent, generator)
        drawn[group] = values
    follow_up = like.follow_up and replace(
        like.follow_up,
        entry=torch.zeros(count, dtype=torch.float64),
        end=like.follow_up.bounds[-1].expand(count),
        status=torch.full((count,), like.follow_up.causes),
    )
    return replace(
        like,
        baseline=drawn["baseline"][0],
        covariates=drawn["covariates"],
        treatments=drawn["treatments"],
        outcomes=drawn["outcomes"],
        attendance=torch.full((plan.visits, count), ATTENDED, dtype=torch.float64),
        follow_up=follow_up,
    )


def redrawn(surrogate: TrainingData, model: Frengression, seed: int) -> TrainingData:
    """With covariates and treatments from a model's g. It need have no hazards yet."""
    plan = replace(model.design.plan, periods=0)
    model = replace(model, design=replace(model.design, plan=plan))
    simulation = ModelSimulator(model, model)
    noise = Noise(seed, 0, len(surrogate.baseline), "sketch")
    course = simulation.follow(simulation.draw_baseline(noise, {}), noise, natural)
    return replace(
        surrogate,
        baseline=course.baseline,
        covariates=course.covariates,
        treatments=course.treatments,
    )


def draw_column(variable: Variable, latent: Tensor, generator: torch.Generator) -> Tensor:
    if variable.scale is not None:
        values = variable.scale.decode(latent)
    else:
        present = complete(variable)
        bounds = present.shares.cumsum(0)[:-1]
        values = present.atoms[torch.bucketize(normal.cdf(latent).double(), bounds)]
    absent = torch.rand(len(latent), generator=generator) < missing_share(variable)
    return values.masked_fill(absent, math.nan)
