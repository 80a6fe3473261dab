"""Scenarios in which covariates follow a treatment, and the outcome is measured."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from pydantic import Field
from torch import Tensor

from cohortsmith.benchmarks.scenario import Moment, Scenario, binary, number, subject_id
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.layout import CohortLayout, EventLayout
from cohortsmith.spec.results import Effect


class Visits(Scenario):
    """A baseline covariate `c`, then `z`, `x` and `y` at each visit."""

    binary_columns: ClassVar[tuple[str, ...]] = ("x",)
    is_survival: ClassVar[bool] = False
    has_modifier: ClassVar[bool] = True
    # The treated and the control value of `x`, given throughout.
    contrast: ClassVar[tuple[float, float]] = (1, 0)
    visits: int = Field(ge=1, le=100)

    @abstractmethod
    def true_means(self, x: float) -> list[float]:
        """E Y(x) at each visit, or the risk through it."""

    def baseline(self, noise: Noise) -> Tensor:
        return noise.normal("c", 1).double()

    def layout(self) -> CohortLayout:
        c, x = ((binary if name in self.binary_columns else number) for name in "cx")
        y = binary("y", "status", (1, 0)) if self.is_survival else number("y", "outcome")
        fields = [
            subject_id(),
            number("visit", "visit", "int64"),
            c("c", "modifier" if self.has_modifier else "covariate"),
        ]
        return CohortLayout(
            fields=[*fields, number("z", "covariate"), x("x", "treatment"), y],
            covariates=["c"],
            visit_covariates=["z"],
            treatments=["x"],
            outcomes=[] if self.is_survival else ["y"],
            baseline=["c"],
            repeated=["z", "x"],
            visit="visit",
            schedule=list(range(self.visits)),
            measured=[] if self.is_survival else [[True] * self.visits],
            event=EventLayout(status="y", time=None, causes=1) if self.is_survival else None,
        )

    def truth(self) -> list[Effect]:
        treated, control = self.contrast
        means = zip(self.true_means(treated), self.true_means(control), strict=True)
        return [
            Effect(
                outcome="y",
                outcome_level=1 if self.is_survival else None,
                time=visit,
                treated={"x": treated},
                control={"x": control},
                estimate=first - second,
            )
            for visit, (first, second) in enumerate(means)
        ]


class Longitudinal(Visits):
    """A dose at each visit, which acts for three. The paper's setting 4."""

    name = "longitudinal"
    binary_columns = ()
    visits: int = Field(5, ge=1, le=20, description="Doses grow by half at each.")

    def covariates_at(self, now: Moment) -> Sequence[Tensor]:
        mean = -0.5 + 0.5 * (now.x(1) + now.z(1) + now.baseline[0])
        return [mean + math.sqrt(0.5) * now.normal("z")]

    def treatment_at(self, now: Moment, index: int) -> Tensor:
        return 2 * now.z() + 0.1 * now.baseline[0] + now.normal("x")

    def outcome_at(self, now: Moment) -> tuple[Tensor, Tensor]:
        mean = 2 * now.x() + now.x(1) + 0.5 * now.x(2) + now.baseline[0] + 0.24 * now.normal("z")
        return mean + math.sqrt(1 - 0.24**2) * now.normal("y"), mean

    def true_means(self, x: float) -> list[float]:
        return [x * sum((2, 1, 0.5)[: visit + 1]) for visit in range(self.visits)]


class Feedback(Visits):
    """Treatment lowers the covariate that drives later treatment and outcomes."""

    name = "feedback"
    has_modifier = False
    visits: int = Field(4, ge=1, le=100)

    def covariates_at(self, now: Moment) -> Sequence[Tensor]:
        return [0.8 * now.z(1) - 0.5 * now.x(1) + 0.3 * now.baseline[0] + now.normal("z")]

    def chance(self, now: Moment, index: int) -> Tensor:
        return (1.2 * now.z()).sigmoid()

    def outcome_at(self, now: Moment) -> tuple[Tensor, Tensor]:
        mean = -now.x() + now.z() + 0.5 * now.z(1) + 0.5 * now.baseline[0]
        return mean + 0.7 * now.normal("y"), mean

    def true_means(self, x: float) -> list[float]:
        z = [0.0, *(-2.5 * x * (1 - 0.8**visit) for visit in range(self.visits))]
        return [-x + z[visit + 1] + 0.5 * z[visit] for visit in range(self.visits)]


class TwoStage(Scenario):
    """An early treatment x0 acts directly and through z, which confounds x1. Figure 1(a)."""

    name = "two-stage"

    def layout(self) -> CohortLayout:
        x0, x1 = (binary(name, "treatment") for name in ("x0", "x1"))
        return CohortLayout(
            fields=[
                number("c", "covariate"),
                x0,
                number("z", "covariate"),
                x1,
                number("y", "outcome"),
            ],
            covariates=["c"],
            visit_covariates=["z"],
            treatments=["x0", "x1"],
            outcomes=["y"],
            baseline=["c"],
            early=["x0"],
            measured=[[True]],
        )

    def baseline(self, noise: Noise) -> Tensor:
        return noise.normal("c", 1).double()

    def covariates_at(self, now: Moment) -> Sequence[Tensor]:
        return [0.8 * now.x() + 0.5 * now.baseline[0] + now.normal("z")]

    def chance(self, now: Moment, index: int) -> Tensor:
        return (now.z() + 0.3 * now.x() - 0.5 if index else 0.5 * now.baseline[0]).sigmoid()

    def outcome_at(self, now: Moment) -> tuple[Tensor, Tensor]:
        early, late = now.x(), now.x(index=1)
        mean = early + 1.5 * late + 0.5 * early * late + now.z() + 0.5 * now.baseline[0]
        return mean + now.normal("y"), mean

    def truth(self) -> list[Effect]:
        return [
            Effect(
                outcome="y",
                treated={"x0": early, "x1": late},
                control={"x0": 0, "x1": 0},
                estimate=1.8 * early + 1.5 * late + 0.5 * early * late,
            )
            for early, late in ((1, 1), (1, 0), (0, 1))
        ]
