"""What scenarios with one time point, one treatment and one outcome share."""

from abc import abstractmethod
from typing import ClassVar

from torch import Tensor

from cohortsmith.benchmarks.scenario import Moment, Scenario, binary, number
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.layout import CohortLayout
from cohortsmith.spec.results import Effect


class OneVisit(Scenario):
    """Covariates `z` are [columns, rows]; the treatment `x` and the outcome are [rows]."""

    # The doses at which the truth is published, against dose 0. None means a binary treatment.
    doses: ClassVar[tuple[float, ...] | None] = None
    binary_covariates: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def covariate_names(self) -> list[str]: ...

    def baseline(self, noise: Noise) -> Tensor:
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

    def layout(self) -> CohortLayout:
        names = self.covariate_names()
        fields = [
            (binary if z in self.binary_covariates else number)(z, "covariate") for z in names
        ]
        fields += [(number if self.doses else binary)("x", "treatment"), number("y", "outcome")]
        return CohortLayout(
            fields=fields,
            covariates=names,
            treatments=["x"],
            outcomes=["y"],
            baseline=names,
            measured=[[True]],
        )

    def chance(self, now: Moment, index: int) -> Tensor:
        return self.propensity(now.baseline)

    def treatment_at(self, now: Moment, index: int) -> Tensor:
        return self.treatment(now.baseline, now.noise)

    def outcome_at(self, now: Moment) -> tuple[Tensor, Tensor]:
        z, x = now.baseline, now.x()
        return self.outcome(z, x, now.noise.normal("y", 1)[0]), self.conditional_mean(z, x)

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
