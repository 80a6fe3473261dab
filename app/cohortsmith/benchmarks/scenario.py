"""What a scenario defines, and how that becomes a source of cohorts."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from cohortsmith.frengression.chain import Draw
from cohortsmith.frengression.noise import Noise
from cohortsmith.model.layout import Field, Layout, Role
from cohortsmith.spec.base import Request
from cohortsmith.spec.results import Effect
from cohortsmith.spec.study import Study

_DECIMALS = 6


class Scenario(Request):
    """A subclass's fields are its parameters, and its docstring its description.

    Covariates `z` are [columns, rows]; the treatment `x` and the outcome are [rows].
    """

    name: ClassVar[str]
    # The doses at which the truth is published, against dose 0. None means a binary treatment.
    doses: ClassVar[tuple[float, ...] | None] = None
    binary_covariates: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def covariate_names(self) -> list[str]: ...

    def covariates(self, noise: Noise) -> Tensor:
        return noise.normal("z", len(self.covariate_names())).double()

    def propensity(self, z: Tensor) -> Tensor:
        raise NotImplementedError("a dose has no propensity")

    def treatment(self, z: Tensor, noise: Noise) -> Tensor:
        return (noise.uniform("x", 1)[0] < self.propensity(z)).double()

    @abstractmethod
    def conditional_mean(self, z: Tensor, x: Tensor) -> Tensor: ...

    def outcome(self, z: Tensor, x: Tensor, standard_normal: Tensor) -> Tensor:
        return self.conditional_mean(z, x) + standard_normal

    @abstractmethod
    def true_mean(self, x: float) -> float:
        """E Y(x), from a formula."""

    def study(self) -> Study:
        return Study(treatments=["x"], outcomes=["y"], covariates=self.covariate_names())

    def truth(self) -> list[Effect]:
        return [
            Effect(
                outcome="y",
                treated={"x": x},
                control={"x": 0},
                estimate=self.true_mean(x) - self.true_mean(0),
            )
            for x in self.doses or (1,)
        ]


@dataclass(frozen=True)
class ScenarioPopulation:
    """A scenario behind the same steps as a fitted model, so that one sampler serves both."""

    scenario: Scenario

    @property
    def simulator(self) -> "ScenarioPopulation":
        return self

    @cached_property
    def layout(self) -> Layout:
        scenario, names = self.scenario, self.scenario.covariate_names()
        fields = [_field(name, "covariate", name in scenario.binary_covariates) for name in names]
        fields += [_field("x", "treatment", scenario.doses is None), _field("y", "outcome", False)]
        return Layout(
            fields=fields, covariates=names, treatments=["x"], outcomes=["y"], baseline=names
        )

    def draw_covariates(self, noise: Noise, at: Mapping[int, float]) -> Draw:
        return Draw(
            self.scenario.covariates(noise).round(decimals=_DECIMALS).T, torch.empty(noise.rows, 0)
        )

    def assign(self, subjects: Draw, noise: Noise, forced: Mapping[int, Tensor]) -> Tensor:
        if forced:
            return forced[0][:, None]
        return self.scenario.treatment(subjects.values.T, noise).round(decimals=_DECIMALS)[:, None]

    def respond(self, subjects: Draw, treatments: Tensor, noise: Noise) -> Tensor:
        outcome = self.scenario.outcome(
            subjects.values.T, treatments[:, 0], noise.normal("y", 1)[0]
        )
        return outcome.round(decimals=_DECIMALS)[:, None]

    def find_missing(self, subjects: Draw, treatments: Tensor, noise: Noise) -> Tensor:
        return torch.zeros(len(treatments), 1, dtype=torch.bool)

    def propensities(self, subjects: Draw) -> Tensor:
        treated = self.scenario.propensity(subjects.values.T)
        return torch.stack([1 - treated, treated], 1)

    def expect(self, subjects: Draw, treatments: Tensor, noise: Noise) -> Tensor:
        return self.scenario.conditional_mean(subjects.values.T, treatments[:, 0])[:, None]


def _field(name: str, role: Role, binary: bool) -> Field:
    if binary:
        return Field(
            name=name, role=role, type="binary", dtype="int64", levels=[0, 1], codes=[0, 1]
        )
    return Field(name=name, role=role, type="continuous", dtype="float64")
