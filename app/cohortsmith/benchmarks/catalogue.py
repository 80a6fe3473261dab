"""The scenarios by name."""

from cohortsmith.benchmarks.binary import Nonlinear, RandomisedTrial, WeakOverlap
from cohortsmith.benchmarks.doses import HiranoImbens, PreAdditive, Sun
from cohortsmith.benchmarks.scenario import Scenario
from cohortsmith.errors import NotFoundError, suggestion

_ALL: list[type[Scenario]] = [
    HiranoImbens,
    Nonlinear,
    PreAdditive,
    RandomisedTrial,
    Sun,
    WeakOverlap,
]
SCENARIOS = {scenario.name: scenario for scenario in _ALL}


def find_scenario(name: str) -> type[Scenario]:
    if name not in SCENARIOS:
        raise NotFoundError(
            "benchmark_not_found", f"There is no benchmark {name!r}. {suggestion(name, SCENARIOS)}"
        )
    return SCENARIOS[name]
