"""How exactly a chosen margin holds, and what deriving it costs."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from causaldata import nhefs_complete
from lifelines import CoxPHFitter
from scipy.stats import kstest, laplace

from bench.real import NHEFS
from bench.service import Service, print_table, serving

RUNS, QUICK_RUNS = 1, 0
_MARGIN = {"wt82_71": {"family": "laplace", "mean": "1 + 3*qsmk", "scale": 5}}


def _rows(service: Service, ref: str, **query: Any) -> pl.DataFrame:
    return pl.read_parquet(
        io.BytesIO(service.download(f"/models/{ref}/samples", seed=0, format="parquet", **query))
    )


def _nhefs_rows(service: Service) -> Iterator[list[object]]:
    data, (treatment, outcome, *covariates) = nhefs_complete.load_pandas().data, NHEFS.split()
    study = {"treatments": [treatment], "outcomes": [outcome], "covariates": covariates}
    parent, fit_seconds = service.fit(data.to_csv(index=False).encode(), study)
    older = service.ask("POST", "/datasets", content=data[data.age > 50].to_csv(index=False))
    service.derive(parent, margin=_MARGIN)  # leaves a process that has loaded torch
    cases: dict[str, dict[str, Any]] = {
        "assignment strength 0": {"assignment": {"strength": 0}},
        "as fitted": {},
        "assignment strength 3": {"assignment": {"strength": 3}},
        "dependence strength 0.5": {"dependence": {"strength": 0.5}},
        "population over 50": {"population": {"dataset": older["id"]}},
    }
    for name, changes in cases.items():
        ref, seconds = service.derive(parent, margin=_MARGIN, **changes)
        distances = [
            kstest(
                _rows(service, ref, n=10**6, columns=outcome, **{"do.qsmk": x})[outcome],
                laplace(1 + 3 * x, 5).cdf,
            ).statistic
            for x in (0, 1)
        ]
        x, y, chance = (
            _rows(
                service,
                ref,
                n=10**6,
                extras="propensity",
                columns=[treatment, outcome, "propensity"],
            )
            .to_numpy()
            .T
        )
        weighted = np.average(y, weights=x / chance) - np.average(y, weights=(1 - x) / (1 - chance))
        yield [
            name,
            f"{max(distances):.4f}",
            f"{y[x == 1].mean() - y[x == 0].mean():.2f}",
            f"{weighted:.2f}",
            f"{seconds / fit_seconds:.0%}",
        ]


def _fitted(service: Service, name: str, n: int, **parameters: int) -> tuple[str, float]:
    data = service.download(f"/benchmarks/{name}/samples", n=n, seed=0, **parameters)
    return service.fit(data, service.ask("GET", f"/benchmarks/{name}")["study"])


def _sequential_rows(service: Service) -> Iterator[list[object]]:
    parent, fit_seconds = _fitted(service, "informative-censoring", 4000)
    margin: dict[str, Any] = {"y": {"measure": "hazard_ratio", "value": 0.8}}
    ref, seconds = service.derive(
        parent, margin=margin, assignment={"randomize": {"0": 0.5, "1": 0.5}}
    )
    rows = _rows(service, ref, n=10**6, censoring=False, columns=["x", "time", "y"]).to_pandas()
    ratio = CoxPHFitter().fit(rows, "time", "y").hazard_ratios_["x"]
    yield [
        "`informative-censoring`",
        "hazard ratio 0.8",
        "1,000,000",
        f"Cox gives {ratio:.3f}",
        f"{seconds / fit_seconds:.0%}",
    ]

    history = np.array([1, 0, 0, 1, 1, 1, 0, 1, 0, 1])
    query = {"do.x": history.tolist(), "columns": ["visit", "y"]}
    parent, fit_seconds = _fitted(service, "survival-2", 6000)
    ref, seconds = service.derive(
        parent, margin={"y": {"family": "hazard", "rate": "0.15 + 0.05*x"}}
    )
    hazards = (
        _rows(service, ref, n=200_000, **query)
        .group_by("visit")
        .mean()
        .sort("visit")["y"]
        .to_numpy()
    )
    error = abs(hazards / -np.expm1(-0.15 - 0.05 * history[: len(hazards)]) - 1).max()
    yield [
        "`survival-2`",
        "hazard 0.15 + 0.05x",
        "200,000",
        f"at most {error:.1%} off",
        f"{seconds / fit_seconds:.0%}",
    ]

    parent, fit_seconds = _fitted(service, "feedback", 3000, visits=10)
    ref, seconds = service.derive(
        parent, margin={"y": {"family": "normal", "mean": "-x - 0.5*lag(x, 1)", "sd": 1}}
    )
    means = (
        _rows(service, ref, n=50_000, **query)
        .group_by("visit")
        .mean()
        .sort("visit")["y"]
        .to_numpy()
    )
    error = abs(means + history + 0.5 * np.append(0, history[:-1])).max()
    yield [
        "`feedback`",
        "mean -x - lag / 2, SD 1",
        "50,000",
        f"at most {error:.3f} off",
        f"{seconds / fit_seconds:.0%}",
    ]


def run(runs: int) -> None:
    with serving() as service:
        header = [
            "other change",
            "Kolmogorov-Smirnov",
            "crude effect",
            "weighted effect",
            "time, of the fit's",
        ]
        print_table(header, _nhefs_rows(service))
        print_table(
            ["fitted to", "chosen", "subjects drawn", "in the rows", "time, of the fit's"],
            _sequential_rows(service),
        )
