"""Error and coverage of the average effect, over fresh datasets."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bench.service import Service, print_table, serving

_CASES: list[tuple[str, dict[str, float], int]] = [
    ("weak-overlap", {"beta": 0}, 5000),
    ("weak-overlap", {"beta": 2}, 5000),
    ("nonlinear", {}, 3000),
    ("rct", {}, 100),
]


def _measure(
    service: Service, name: str, parameters: dict[str, float], n: int, runs: int
) -> list[object]:
    benchmark = service.ask("GET", f"/benchmarks/{name}", params=parameters)
    truth = benchmark["truth"][0]["estimate"]

    def once(seed: int) -> list[float]:
        data = service.download(f"/benchmarks/{name}/samples", n=n, seed=seed, **parameters)
        ref, seconds = service.fit(data, benchmark["study"], seed=seed)
        (effect,) = service.ask("GET", f"/models/{ref}/effects")["effects"]
        return [effect["estimate"] - truth, *effect["interval"], seconds]

    with ThreadPoolExecutor(2) as pool:
        errors, lows, highs, seconds = np.array(list(pool.map(once, range(runs)))).T
    return [
        ", ".join([f"`{name}`", *(f"{key} {value}" for key, value in parameters.items())]),
        f"{n:,}",
        f"{errors.mean():+.3f}",
        f"{np.sqrt(np.square(errors).mean()):.3f}",
        f"{((lows < truth) & (truth < highs)).sum()} of {runs}",
        f"{(highs - lows).mean() / 2:.3f}",
        f"{np.median(seconds):.0f}",
    ]


def run(runs: int) -> None:
    header = [
        "scenario",
        "subjects",
        "bias",
        "RMSE",
        "95% intervals that cover",
        "mean half-width",
        "job (s)",
    ]
    with serving() as service:
        print_table(header, (_measure(service, *case, runs) for case in _CASES))
