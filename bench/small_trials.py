"""Coverage and width in simulated 1:1 trials of 60 and 300 subjects, for each kind of endpoint."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import polars as pl
from lifelines import CoxPHFitter
from scipy.special import expit

from bench import local
from bench.regressions import fitted_effect, usual_effect
from bench.service import print_table
from cohortsmith.spec.study import Event, Study

RUNS, QUICK_RUNS = 100, 0
ENDPOINTS = ("continuous", "binary", "repeated", "time to event")
HEADER = [
    "endpoint",
    "subjects",
    "bias",
    "RMSE",
    "the usual analysis's",
    "95% intervals that cover",
    "width, of the usual",
]
_VISITS, _FOLLOW_UP = 4, 24
_TRUTH_SUBJECTS = 400_000


def simulate(
    endpoint: str, n: int, seed: int, *, complete: bool = False
) -> tuple[pd.DataFrame, Study]:
    """If `complete`, nobody drops out."""
    random = np.random.default_rng([seed, n])
    x, severity = random.permutation(n) % 2, random.normal(size=n)
    age, male = random.normal(60, 10, n).round(), random.integers(2, size=n)
    rows = pd.DataFrame({"x": x, "severity": severity.round(2), "age": age, "male": male})
    risk = 0.7 * severity + 0.03 * (age - 60) + 0.3 * male
    study = Study(treatments=["x"], outcomes=["y"], covariates=["severity", "age", "male"])
    if endpoint == "continuous":
        noise = random.gamma(4, 0.5, n)
        return rows.assign(y=(risk + 0.15 * severity**2 - 0.5 * x + noise).round(2)), study
    if endpoint == "binary":
        return rows.assign(y=1 * (random.random(n) < expit(risk - 0.3 - 0.6 * x))), study
    if endpoint == "time to event":
        time = np.ceil(150 * random.weibull(1.3, n) * np.exp((0.4 * x - risk) / 1.3)) / 10
        lost = np.full(n, np.inf) if complete else np.ceil(random.exponential(600, n)) / 10
        end = np.minimum(lost, _FOLLOW_UP)
        event = Event(status="status", value=1, time="time")
        rows = rows.assign(time=np.minimum(time, end), status=1 * (time <= end))
        return rows, study.model_copy(update={"outcomes": [], "event": event})
    own, drift, present, parts = 0.6 * random.normal(size=n), np.zeros(n), np.ones(n, bool), []
    for visit in range(1, _VISITS + 1):
        drift = 0.6 * drift + 0.7 * random.normal(size=n)
        y = risk + own + drift + 0.1 * visit - 0.6 * x * visit / _VISITS
        parts.append(rows.assign(id=range(n), visit=visit, y=y.round(2))[present])
        present = present & (complete | (random.random(n) > expit(-3 + 0.5 * y)))
    return pd.concat(parts), study.model_copy(update={"subject": "id", "visit": "visit"})


def truth(endpoint: str) -> float:
    """The unadjusted contrast in a very large trial without dropout."""
    rows, study = simulate(endpoint, _TRUTH_SUBJECTS, 0, complete=True)
    if study.event:
        return float(
            CoxPHFitter().fit(rows[["x", "time", "status"]], "time", "status").params_["x"]
        )
    last = rows[rows.visit == _VISITS] if study.visit else rows
    return float(last.groupby("x").y.mean().diff().iloc[-1])


def cells(endpoint: str, runs: int) -> Iterator[list[object]]:
    true = truth(endpoint)
    for n in (60, 300):
        found = []
        for seed in range(runs):
            rows, study = simulate(endpoint, n, seed)
            ours = fitted_effect(local.fit(pl.from_pandas(rows), study, seed), study)
            usual = usual_effect(rows, study)
            found.append([ours.value - true, ours.half_width, usual.value - true, usual.half_width])
        errors, widths, usual_errors, usual_widths = np.array(found).T
        yield [
            endpoint,
            n,
            f"{errors.mean():+.3f}",
            *(f"{np.square(each).mean() ** 0.5:.3f}" for each in (errors, usual_errors)),
            f"{(abs(errors) < widths).sum()} of {runs}",
            f"{widths.mean() / usual_widths.mean():.2f}",
        ]


def run(runs: int) -> None:
    print_table(HEADER, (row for endpoint in ENDPOINTS for row in cells(endpoint, runs)))
