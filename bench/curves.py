"""Error and coverage of dose-response curves, over fresh datasets."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bench.service import Service, print_table, serving
from cohortsmith.benchmarks.catalogue import find_scenario
from cohortsmith.benchmarks.one_visit import OneVisit

# Scenario, subjects, margin form, and the doses scored, which lie well inside the data.
_CASES = [
    ("sun", 1000, "flexible", np.arange(0, 3.01, 0.25)),
    ("hirano-imbens", 1000, "flexible", np.arange(0.25, 3.01, 0.25)),
    ("pre-anm", 2000, "flexible", np.arange(0.25, 1.76, 0.25)),
    ("pre-anm", 2000, "pre_anm", np.arange(0.25, 1.76, 0.25)),
]


def _measure(
    service: Service, name: str, n: int, form: str, doses: list[float], runs: int
) -> list[object]:
    study = service.ask("GET", f"/benchmarks/{name}")["study"]
    scenario = find_scenario(name)()
    assert isinstance(scenario, OneVisit)
    truth = np.array([scenario.true_mean(dose) for dose in doses])

    def once(seed: int) -> list[float]:
        data = service.download(f"/benchmarks/{name}/samples", n=n, seed=seed)
        ref, seconds = service.fit(data, study, seed=seed, training={"margin_form": form})
        request = {"do": [{"x": dose} for dose in doses]}
        margins = service.ask("POST", f"/models/{ref}/margins", json=request)["margins"]
        errors = np.array([margin["mean"] for margin in margins]) - truth
        lows, highs = np.array([margin["interval"] for margin in margins]).T
        return [
            np.sqrt(np.square(errors).mean()),
            ((lows < truth) & (truth < highs)).mean(),
            seconds,
        ]

    with ThreadPoolExecutor(2) as pool:
        errors, covered, seconds = np.array(list(pool.map(once, range(runs)))).T
    return [
        f"`{name}`",
        f"`{form}`",
        f"{doses[0]:g} to {doses[-1]:g}",
        f"{np.median(errors):.2f}",
        f"{covered.mean():.0%}",
        f"{np.median(seconds):.0f}",
    ]


def run(runs: int) -> None:
    header = ["scenario", "margin", "doses", "median RMSE", "95% intervals that cover", "job (s)"]
    with serving() as service:
        print_table(
            header,
            (
                _measure(service, name, n, form, doses.tolist(), runs)
                for name, n, form, doses in _CASES
            ),
        )
