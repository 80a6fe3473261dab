"""Scenarios with one time point and a binary treatment."""

import math

import torch
from pydantic import Field
from torch import Tensor

from cohortsmith.benchmarks.one_visit import OneVisit
from cohortsmith.frengression.simulation.noise import Noise

_RHO = math.tanh(0.5)  # the paper's 2 expit(1) - 1


class WeakOverlap(OneVisit):
    """Five instruments and five confounders. Y(x) is N(2x, 1). The paper's section 6.1."""

    name = "weak-overlap"
    beta: float = Field(0.0, ge=-100, le=100, description="Larger instruments weaken overlap.")

    def covariate_names(self) -> list[str]:
        return [f"{kind}{k}" for kind in "ic" for k in range(1, 6)]

    def propensity(self, z: Tensor) -> Tensor:
        return (self.beta * z[:5].sum(0) + z[5:].sum(0)).sigmoid()

    def conditional_mean(self, z: Tensor, x: Tensor) -> Tensor:
        # Five marginal correlations of 0.46 cannot hold together, so they are partial ones.
        loadings = _RHO * (1 - _RHO**2) ** (torch.arange(4.0, -1, -1).double() / 2)
        return 2 * x + loadings @ z[5:]

    def outcome(self, z: Tensor, x: Tensor, standard_normal: Tensor) -> Tensor:
        return self.conditional_mean(z, x) + math.pow(1 - _RHO**2, 2.5) * standard_normal

    def true_mean(self, x: float) -> float:
        return 2 * x


class RandomisedTrial(OneVisit):
    """A 1:1 trial with six covariates, two prognostic. Y(x) is N(2x, 1). Section 6.4."""

    name = "rct"

    def covariate_names(self) -> list[str]:
        return [f"z{k}" for k in range(1, 7)]

    def propensity(self, z: Tensor) -> Tensor:
        return torch.full_like(z[0], 0.5)

    def conditional_mean(self, z: Tensor, x: Tensor) -> Tensor:
        return 2 * x + _RHO * (z[4] + z[5])

    def outcome(self, z: Tensor, x: Tensor, standard_normal: Tensor) -> Tensor:
        return self.conditional_mean(z, x) + math.sqrt(1 - 2 * _RHO**2) * standard_normal

    def true_mean(self, x: float) -> float:
        return 2 * x


class Nonlinear(OneVisit):
    """Nonlinear confounding, an effect that varies between subjects, and unequal noise."""

    name = "nonlinear"
    binary_covariates = ("z6",)

    def covariate_names(self) -> list[str]:
        return [f"z{k}" for k in range(8)]

    def baseline(self, noise: Noise) -> Tensor:
        z = super().baseline(noise)
        z[6] = z[6] > 0.5
        return z

    def propensity(self, z: Tensor) -> Tensor:
        return (0.56 * (z[0].square() - 1) + (2 * z[1]).sin() + 0.6 * z[2] * z[3]).sigmoid()

    def conditional_mean(self, z: Tensor, x: Tensor) -> Tensor:
        untreated = z[0].square() + 1.5 * (2 * z[1]).sin() + z[2] * z[3]
        return untreated + x * (1 + 0.8 * z[4] + 0.5 * z[0].square())

    def outcome(self, z: Tensor, x: Tensor, standard_normal: Tensor) -> Tensor:
        return self.conditional_mean(z, x) + (0.5 + 0.5 * z[6]) * standard_normal

    def true_mean(self, x: float) -> float:
        return 1 + 1.5 * x
