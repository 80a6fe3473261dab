"""Scenarios with an event: the paper's three, and one with informative censoring."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from cohortsmith.benchmarks.repeated import Visits
from cohortsmith.benchmarks.scenario import Moment, Scenario, binary, number
from cohortsmith.frengression.numerics import normal
from cohortsmith.frengression.simulation.course import Course, Recorded
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.survival.hazards import exponential
from cohortsmith.model.layout import CohortLayout, EventLayout
from cohortsmith.spec.results import Effect


class _Survival(Visits):
    """`y` is 1 at the visit in whose period an exponential residual lifetime ends."""

    is_survival = True
    binary_columns: ClassVar[tuple[str, ...]] = ("c", "x")
    visits: int = Field(10, ge=1, le=100)

    @abstractmethod
    def rate(self, x: Tensor, c: Tensor) -> Tensor: ...

    def baseline(self, noise: Noise) -> Tensor:
        return (noise.uniform("c", 1) < 0.5).double()

    def covariates_at(self, now: Moment) -> Sequence[Tensor]:
        return [-0.5 + 0.5 * now.x(1) + 0.25 * now.baseline[0] + math.sqrt(0.5) * now.normal("z")]

    def lifetime_score(self, now: Moment) -> Tensor:
        return 0.4 * now.normal("z") + math.sqrt(1 - 0.4**2) * now.normal("y")

    def end_in(self, now: Moment) -> Tensor:
        chance = -torch.expm1(-self.rate(now.x(), now.baseline[0]))
        had_event = normal.cdf(self.lifetime_score(now)) < chance
        return torch.where(had_event, float(now.visit), math.inf).double()

    def true_means(self, x: float) -> list[float]:
        rates = self.rate(torch.tensor(x).double(), torch.tensor([0.0, 1.0]).double())
        return [1 - float((-rates * (visit + 1)).exp().mean()) for visit in range(self.visits)]


class SurvivalOne(_Survival):
    """A binary treatment at each visit; a hazard of 0.3 + 0.2x + 0.1c. The paper's setting 1."""

    name = "survival-1"

    def rate(self, x: Tensor, c: Tensor) -> Tensor:
        return 0.3 + 0.2 * x + 0.1 * c

    def chance(self, now: Moment, index: int) -> Tensor:
        return (0.2 * now.z() + 0.1).sigmoid()


class SurvivalTwo(_Survival):
    """Covariates and treatments persist, and two visits bear on the event. Setting 2."""

    name = "survival-2"
    binary_columns = ("x",)

    def rate(self, x: Tensor, c: Tensor) -> Tensor:
        return 0.5 + 0.2 * x + 0.2 * c

    def baseline(self, noise: Noise) -> Tensor:
        return exponential(noise.uniform("c", 1))

    def covariates_at(self, now: Moment) -> Sequence[Tensor]:
        return [0.7 * now.z(1) + 0.2 * now.x(1) + now.normal("z")]

    def chance(self, now: Moment, index: int) -> Tensor:
        return (-0.5 + 0.25 * now.x(1) + 0.5 * now.z()).sigmoid()

    def lifetime_score(self, now: Moment) -> Tensor:
        score = 0.3 * now.normal("z") + math.sqrt(1 - 0.3**2) * now.normal("y")
        return 0.2 * now.normal("z", 1) + math.sqrt(1 - 0.2**2) * score if now.visit else score

    def true_means(self, x: float) -> list[float]:
        """Survivors are selected on the last innovation, so its law is carried along on a grid."""
        c, shares = map(torch.from_numpy, np.polynomial.laguerre.laggauss(24))
        nodes, weights = (part.double() for part in normal.quadrature(61))
        limit = normal.quantile(-torch.expm1(-self.rate(torch.tensor(x).double(), c)))[
            :, None, None
        ]
        first, later = (
            normal.cdf(
                (0.3 * nodes - (limit - link * nodes[:, None]) / math.sqrt(1 - link**2))
                / math.sqrt(1 - 0.3**2)
            )
            * weights
            for link in (0.0, 0.2)
        )
        alive, risks = weights.expand(len(c), 1, -1), []
        for visit in range(self.visits):
            alive = alive @ (later if visit else first)
            risks.append(1 - float(shares @ alive.sum((1, 2))))
        return risks


class SurvivalThree(_Survival):
    """A dose that c all but decides, and a hazard of 0.1 + 0.3x + 0.1c. The paper's setting 3."""

    name = "survival-3"
    binary_columns = ("c",)
    contrast = (3.2, 1.2)

    def rate(self, x: Tensor, c: Tensor) -> Tensor:
        return (0.1 + 0.3 * x + 0.1 * c).clamp(min=0)

    def treatment_at(self, now: Moment, index: int) -> Tensor:
        return 1.2 + 0.1 * now.z() + 2 * now.baseline[0] + math.sqrt(0.1) * now.normal("x")


class InformativeCensoring(Scenario):
    """A trial in which the frail leave one arm and the robust the other, biasing Kaplan-Meier."""

    name = "informative-censoring"

    def layout(self) -> CohortLayout:
        fields = [number("z", "covariate"), binary("x", "treatment"), number("time", "time")]
        return CohortLayout(
            fields=[*fields, binary("y", "status", (1, 0))],
            covariates=["z"],
            treatments=["x"],
            outcomes=[],
            baseline=["z"],
            measured=[],
            event=EventLayout(status="y", time="time", causes=1, horizon=10),
        )

    def baseline(self, noise: Noise) -> Tensor:
        return noise.normal("z", 1).double()

    def chance(self, now: Moment, index: int) -> Tensor:
        return torch.full_like(now.baseline[0], 0.5)

    def _rate(self, z: Tensor, x: Tensor | float) -> Tensor:
        return 0.1 * (z - 0.5 * x).exp()

    def end_in(self, now: Moment) -> Tensor:
        return _in_thousandths(exponential(now.uniform("y")) / self._rate(now.baseline[0], now.x()))

    def observe(self, course: Course, noise: Noise) -> Recorded:
        now = Moment(course, noise, 0)
        rate = 0.12 * (now.baseline[0] * (2 * now.x() - 1)).exp()
        return replace(
            Recorded.everything(course),
            censored=_in_thousandths(exponential(now.uniform("lost")) / rate),
        )

    def truth(self) -> list[Effect]:
        z, weights = (part.double() for part in normal.quadrature(201))
        return [
            Effect(
                outcome="y",
                outcome_level=1,
                time=time,
                treated={"x": 1},
                control={"x": 0},
                estimate=float(
                    weights @ ((-time * self._rate(z, 0)).exp() - (-time * self._rate(z, 1)).exp())
                ),
            )
            for time in (2, 4, 6, 8, 10)
        ]


def _in_thousandths(times: Tensor) -> Tensor:
    return (1000 * times).ceil() / 1000
