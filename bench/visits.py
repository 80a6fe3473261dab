"""Accuracy with visits and events, over fresh datasets."""

import io
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import polars as pl
from lifelines import KaplanMeierFitter
from scipy.stats import kstest

from bench.service import Service, print_table, serving

RUNS, QUICK_RUNS = 10, 0
_RULE = {"x": {"rule": "z > 0"}}
# For each setting: the treatments and modifiers at which its curves are compared.
_CURVES: dict[str, list[tuple[float, dict[str, int]]]] = {
    "survival-1": [(0, {}), (1, {})],
    "survival-2": [(0, {}), (1, {})],
    "survival-3": [(1.2, {"c": 0}), (3.2, {"c": 1})],
}


@dataclass(frozen=True)
class _Case:
    service: Service
    name: str
    n: int
    parameters: dict[str, int]

    @property
    def benchmark(self) -> Any:
        return self.service.ask("GET", f"/benchmarks/{self.name}", params=self.parameters)

    def rows(self, path: str | None = None, **fields: Any) -> pl.DataFrame:
        """Of the scenario itself, unless a model's path is given."""
        response = self.service.client.post(
            f"{path or f'/benchmarks/{self.name}'}/samples",
            params={} if path else self.parameters,
            json={"format": "parquet", "seed": 1000, "censoring": False} | fields,
        )
        return pl.read_parquet(io.BytesIO(response.raise_for_status().content))

    def repeat(self, runs: int, score: Callable[[str, int], Any]) -> Any:
        """Scores a fit to each of `runs` datasets, from its path and its seed."""

        def once(seed: int) -> Any:
            data = self.service.download(
                f"/benchmarks/{self.name}/samples", n=self.n, seed=seed, **self.parameters
            )
            return score(
                f"/models/{self.service.fit(data, self.benchmark['study'], seed=seed)[0]}", seed
            )

        with ThreadPoolExecutor(2) as pool:
            return np.array(list(pool.map(once, range(runs))))


def _effect_rows(
    case: _Case, runs: int, shown: slice, rule: bool = False
) -> Iterator[list[object]]:
    truths = case.benchmark["truth"][shown]
    if rule:
        arms = case.rows(n=500_000, potential_outcomes={"rule": _RULE, "never": {"x": 0}}).filter(
            visit=3
        )
        gain = (arms["y_rule"] - arms["y_never"]).mean()
        truths.append({"treated": _RULE, "control": {"x": 0}, "time": 3, "estimate": gain})

    def score(path: str, seed: int) -> list[list[float]]:
        found = []
        for truth in truths:
            request = {key: truth[key] for key in ("treated", "control")}
            request |= {} if truth["time"] is None else {"times": [truth["time"]]}
            (effect,) = case.service.ask("POST", f"{path}/effects", json=request)["effects"]
            found.append([effect["estimate"], *effect["interval"]])
        return found

    for truth, (estimates, lows, highs) in zip(
        truths, case.repeat(runs, score).transpose(1, 2, 0), strict=True
    ):
        errors = estimates - truth["estimate"]
        yield [
            f"`{case.name}`",
            f"{case.n:,}",
            ", ".join(
                f"{x} {v['rule'].join(['if ', '']) if isinstance(v, dict) else f'{v:g}'}"
                for x, v in truth["treated"].items()
            ),
            "" if truth["time"] is None else f"{truth['time']:g}",
            f"{truth['estimate']:.3f}",
            f"{errors.mean():+.3f}",
            f"{np.sqrt(np.square(errors).mean()):.3f}",
            f"{((lows < truth['estimate']) & (truth['estimate'] < highs)).sum()} of {runs}",
            f"{(highs - lows).mean() / 2:.3f}",
        ]


def _curve_row(case: _Case, runs: int) -> list[object]:
    truths = []
    for x, at in _CURVES[case.name]:
        events = case.rows(n=400_000, do={"x": x}, at=at, columns=["visit", "y"]).filter(y=1)
        truths.append(np.bincount(events["visit"], minlength=10).cumsum() / 400_000)

    def score(path: str, seed: int) -> float:
        gaps = []
        for (x, at), truth in zip(_CURVES[case.name], truths, strict=True):
            margins = case.service.ask("POST", f"{path}/margins", json={"do": {"x": x}, "at": at})
            risks = [margin["mean"] for margin in margins["margins"]]
            gaps.append(abs(risks - truth[: len(risks)]).max())
        return float(max(gaps))

    return _distance_row(case, "survival curves", case.repeat(runs, score))


def _distribution_row(case: _Case, runs: int) -> list[object]:
    def score(path: str, seed: int) -> float:
        rows = case.rows(path, n=20_000, do={"x": 1}, at={"c": 0})
        means = enumerate([2, 3, 3.5, 3.5, 3.5])
        return float(
            max(kstest(rows.filter(visit=t)["y"], "norm", (mean, 1)).statistic for t, mean in means)
        )

    return _distance_row(case, "Kolmogorov-Smirnov", case.repeat(runs, score))


def _distance_row(case: _Case, what: str, gaps: Any) -> list[object]:
    return [f"`{case.name}`", what, len(gaps), f"{np.median(gaps):.3f}", f"{gaps.max():.3f}"]


def _kaplan_meier_difference(case: _Case) -> float:
    rows = case.rows(n=100_000, censoring=True)
    off, on = (
        KaplanMeierFitter().fit(arm["time"], arm["y"]).predict(10)
        for arm in (rows.filter(x=0), rows.filter(x=1))
    )
    return float(off - on)


def run(runs: int) -> None:
    """Distances use half as many datasets."""
    with serving() as service:
        censored = _Case(service, "informative-censoring", 4000, {})
        cases = [
            (_Case(service, "feedback", 3000, {}), slice(0), True),
            (_Case(service, "two-stage", 3000, {}), slice(1), False),
            (censored, slice(4, None), False),
        ]
        header = [
            "scenario",
            "subjects",
            "regime",
            "time",
            "truth",
            "bias",
            "RMSE",
            "95% intervals that cover",
            "mean half-width",
        ]
        rows = (_effect_rows(case, runs, shown, rule) for case, shown, rule in cases)
        print_table(header, chain.from_iterable(rows))
        print(
            f"\nKaplan-Meier on `informative-censoring`: {_kaplan_meier_difference(censored):+.3f}"
        )
        scorers = [*((_curve_row, name) for name in _CURVES), (_distribution_row, "longitudinal")]
        print_table(
            ["scenario", "largest distance", "datasets", "median", "worst"],
            (scorer(_Case(service, name, 6000, {}), -(-runs // 2)) for scorer, name in scorers),
        )
