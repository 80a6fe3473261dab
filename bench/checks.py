"""The doubly robust check by itself, and how often it cries wolf, over fresh datasets."""

import numpy as np

from bench import local
from bench.service import print_table

RUNS, QUICK_RUNS = 10, 1
_CASES: list[tuple[str, dict[str, float], int]] = [
    ("weak-overlap", {"beta": 0}, 5000),
    ("weak-overlap", {"beta": 2}, 5000),
    ("nonlinear", {}, 3000),
    ("rct", {}, 100),
]


def _row(name: str, parameters: dict[str, float], n: int, runs: int) -> list[object]:
    scenario = local.scenario(name, **parameters)
    truth, checks = scenario.truth()[0].estimate, []
    for seed in range(runs):
        model = local.fit(local.sample(scenario, seed, n=n), scenario.study(), seed)
        check = local.effects(model)[0].doubly_robust
        assert check is not None
        checks.append(check)
    errors = np.array([check.estimate - truth for check in checks])
    covering = sum(check.interval[0] < truth < check.interval[1] for check in checks)
    return [
        ", ".join([f"`{name}`", *(f"{key} {value}" for key, value in parameters.items())]),
        f"{n:,}",
        f"{errors.mean():+.3f}",
        f"{np.sqrt(np.square(errors).mean()):.3f}",
        f"{covering} of {runs}",
        f"{sum(not check.agrees for check in checks)} of {runs}",
    ]


def run(runs: int) -> None:
    header = ["scenario", "subjects", "bias", "RMSE", "95% intervals that cover", "disagreements"]
    print_table(header, (_row(*case, runs) for case in _CASES))
