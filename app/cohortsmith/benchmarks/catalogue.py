"""The scenarios by name."""

from cohortsmith.benchmarks.binary import Nonlinear, RandomisedTrial, WeakOverlap
from cohortsmith.benchmarks.cardio import CardioTrial
from cohortsmith.benchmarks.doses import HiranoImbens, PreAdditive, Sun
from cohortsmith.benchmarks.linked import LinkedTrial
from cohortsmith.benchmarks.repeated import Feedback, Longitudinal, TwoStage
from cohortsmith.benchmarks.scenario import Scenario
from cohortsmith.benchmarks.survival import (
    InformativeCensoring,
    SurvivalOne,
    SurvivalThree,
    SurvivalTwo,
)
from cohortsmith.errors import NotFoundError, suggestion

_ALL: list[type[Scenario]] = [
    CardioTrial,
    Feedback,
    HiranoImbens,
    InformativeCensoring,
    LinkedTrial,
    Longitudinal,
    Nonlinear,
    PreAdditive,
    RandomisedTrial,
    Sun,
    SurvivalOne,
    SurvivalTwo,
    SurvivalThree,
    TwoStage,
    WeakOverlap,
]
SCENARIOS = {scenario.name: scenario for scenario in _ALL}


def find_scenario(name: str) -> type[Scenario]:
    if name not in SCENARIOS:
        raise NotFoundError(
            "benchmark_not_found", f"There is no benchmark {name!r}. {suggestion(name, SCENARIOS)}"
        )
    return SCENARIOS[name]
