"""Scenarios with one time point and a continuous treatment."""

import math

from pydantic import Field
from torch import Tensor

from cohortsmith.benchmarks.one_visit import OneVisit
from cohortsmith.errors import InvalidError
from cohortsmith.frengression.simulation.noise import Noise


class _ManyCovariates(OneVisit):
    doses = tuple(step / 4 for step in range(1, 25))
    p: int = Field(200, ge=7, le=1000, description="The number of covariates.")

    def covariate_names(self) -> list[str]:
        return [f"z{k}" for k in range(self.p)]


class HiranoImbens(_ManyCovariates):
    """Exponential covariates and dose. E Y(x) is x + 2 / (1 + x)^3. The paper's section 6.2."""

    name = "hirano-imbens"

    def baseline(self, noise: Noise) -> Tensor:
        return -noise.uniform("z", self.p).double().log()

    def treatment(self, z: Tensor, noise: Noise) -> Tensor:
        return -noise.uniform("x", 1)[0].log() / (z[0] + z[1]).clamp(min=1e-6)

    def conditional_mean(self, z: Tensor, x: Tensor) -> Tensor:
        if (x < 0).any():
            raise InvalidError(
                "invalid_request", "In this scenario the dose 'x' cannot be negative."
            )
        return x + (z[0] + z[2]) * (-x * (z[0] + z[2])).exp()

    def true_mean(self, x: float) -> float:
        return x + 2 / (1 + x) ** 3


class Sun(_ManyCovariates):
    """Normal covariates, nonlinear confounding. E Y(x) is x + 0.5 + exp(-0.5). Section 6.2."""

    name = "sun"

    def treatment(self, z: Tensor, noise: Noise) -> Tensor:
        mean = -2 * (2 * z[1]).sin() + z[2].square() + z[3] + z[4].cos() - 5 / 6
        return mean + noise.normal("x", 1)[0]

    def conditional_mean(self, z: Tensor, x: Tensor) -> Tensor:
        return x + z[1] + z[2].cos() + z[5].square() + z[6] - 0.5

    def true_mean(self, x: float) -> float:
        return x + 0.5 + math.exp(-0.5)


class PreAdditive(OneVisit):
    """Y(x) is t + t^3 / 6 at t = x + N(0, 1), with doses between 0 and 2. The paper's section 4."""

    name = "pre-anm"
    doses = tuple(step / 4 for step in range(1, 13))

    def covariate_names(self) -> list[str]:
        return ["z0", "z1", "z2"]

    def treatment(self, z: Tensor, noise: Noise) -> Tensor:
        return 2 * (0.8 * z[0] + 0.5 * z[2] + 1.3 * noise.normal("x", 1)[0]).sigmoid()

    def _index(self, z: Tensor, x: Tensor) -> Tensor:
        return x + 0.64 * z[0] + 0.48 * z[1]

    def conditional_mean(self, z: Tensor, x: Tensor) -> Tensor:
        index = self._index(z, x)
        return index + (index.pow(3) + 3 * 0.6**2 * index) / 6

    def outcome(self, z: Tensor, x: Tensor, standard_normal: Tensor) -> Tensor:
        index = self._index(z, x) + 0.6 * standard_normal
        return index + index.pow(3) / 6

    def true_mean(self, x: float) -> float:
        return x + (x**3 + 3 * x) / 6
