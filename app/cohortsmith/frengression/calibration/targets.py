"""Margins that start from the fitted one: kept, or with a chosen effect on its reference."""

from dataclasses import dataclass, replace
from typing import Literal, Protocol

from torch import Tensor

from cohortsmith.errors import RefusalError
from cohortsmith.frengression.calibration.fitted_margin import FittedMargins, HeldTreatment
from cohortsmith.frengression.outcome.distributions import Distribution, Levels
from cohortsmith.frengression.simulation.course import Course
from cohortsmith.frengression.simulation.walk import by_rows
from cohortsmith.frengression.survival.hazards import CumulativeHazard

Measure = Literal["difference", "ratio", "odds_ratio", "hazard_ratio"]


class Target(Protocol):
    """A margin in f's place. It may read modifiers, treatments and the fitted margin."""

    @property
    def held_treatments(self) -> tuple[HeldTreatment, ...]:
        """One for each fitted margin that it reads."""

    def law(
        self, course: Course, fitted_margins: FittedMargins, visit: int, index: int
    ) -> Distribution: ...

    def hazard(
        self, course: Course, fitted_margins: FittedMargins, period: int, cause: int
    ) -> CumulativeHazard: ...


class Kept:
    held_treatments: tuple[HeldTreatment, ...] = (None,)

    def law(
        self, course: Course, fitted_margins: FittedMargins, visit: int, index: int
    ) -> Distribution:
        return fitted_margins(None).law(visit, index)

    def hazard(
        self, course: Course, fitted_margins: FittedMargins, period: int, cause: int
    ) -> CumulativeHazard:
        return fitted_margins(None).hazard(period, cause)


@dataclass(frozen=True)
class _Moved:
    law: Distribution
    factor: Tensor | float
    shift: Tensor | float

    def values(self, normals: Tensor) -> Tensor:
        return self.law.values(normals) * self.factor + self.shift

    def mean(self) -> Tensor:
        return (self.law.mean()[:, None] * self.factor + self.shift)[:, 0]

    def exact_mean(self) -> Tensor:
        return self.mean()

    def discrete(self) -> None:
        return None


@dataclass(frozen=True)
class Relative:
    """The effect of the present value of one treatment, against always having its `reference`.

    `values` has one for each arm, or just one, for a unit of a dose. If the outcome is `binary`,
    differences and ratios are of its probability. `unchanged` visits record one constant value.
    """

    measure: Measure
    treatment: int
    reference: float
    values: tuple[float, ...]
    binary: bool = False
    unchanged: tuple[int, ...] = ()

    @property
    def held_treatments(self) -> tuple[HeldTreatment, ...]:
        return ((self.treatment, self.reference),)

    def _effect(self, course: Course, step: int) -> Tensor:
        given = by_rows(course.treatments[min(step, len(course.treatments) - 1), :, self.treatment])
        if len(self.values) > 1:
            return given.new_tensor(self.values)[given.long()]
        units = given - self.reference
        return self.values[0] * units if self.measure == "difference" else self.values[0] ** units

    def law(
        self, course: Course, fitted_margins: FittedMargins, visit: int, index: int
    ) -> Distribution:
        law = fitted_margins(self.held_treatments[0]).law(visit, index)
        effect = self._effect(course, visit)
        if visit in self.unchanged:
            return law
        if self.measure != "odds_ratio" and not self.binary:
            return _Moved(law, *((1.0, effect) if self.measure == "difference" else (effect, 0.0)))
        levels = law.discrete()
        assert levels is not None
        above = levels.above.double()
        if self.measure == "odds_ratio":
            return Levels(levels.levels, (above.logit() + effect.log()).sigmoid())
        moved = above + effect if self.measure == "difference" else above * effect
        if not ((moved >= 0) & (moved <= 1)).all():
            worst = int((moved - 0.5).abs().argmax())
            raise RefusalError(
                f"takes a probability of {float(above.expand_as(moved).flatten()[worst]):.3g} to "
                f"{float(moved.flatten()[worst]):.3g}, outside 0 to 1. Choose a smaller effect, "
                "or an `odds_ratio`."
            )
        return Levels(levels.levels, moved)

    def hazard(
        self, course: Course, fitted_margins: FittedMargins, period: int, cause: int
    ) -> CumulativeHazard:
        hazard = fitted_margins(self.held_treatments[0]).hazard(period, cause)
        return replace(hazard, scale=hazard.scale * self._effect(course, period))
