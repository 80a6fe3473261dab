"""How often a private version's 95% intervals cover the truth, and how wide they are."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from bench import local, private_studies
from bench.private_studies import Case
from bench.service import print_table
from cohortsmith.analysis.noise import noise_warnings
from cohortsmith.spec.privacy import DEFAULT_GENERATOR
from cohortsmith.spec.results import Margin
from cohortsmith.spec.study import Study

RUNS, QUICK_RUNS = 50, 0
_TRUTH_SUBJECTS = 400_000
_END, _VISITS = 36, [0, 1, 2, 3]
_COVARIATES: dict[str, Any] = {
    "age": {"min": 18, "max": 100, "type": "integer"},
    "sex": {"levels": ["F", "M"]},
    "weight": {"min": 30, "max": 250, "decimals": 1},
    "score": {"min": 0, "max": 100, "decimals": 1},
    "site": {"levels": [1, 2, 3, 4]},
}
_RESPONSES: dict[str, dict[str, Any]] = {
    "null": {"y": {"min": -60, "max": 60}},
    "binary": {"y": {"levels": [0, 1]}},
    "skewed": {"y": {"min": 0, "max": 200}},
    "ordinal": {"y": {"levels": [1, 2, 3, 4]}},
    "event": {"y": {"levels": [0, 1]}, "months": {"min": 0, "max": _END, "decimals": 1}},
    "visits": {"y": {"min": -60, "max": 60}},
}


@dataclass(frozen=True)
class Source:
    """`case` makes a dataset from a seed. `under` gives uncensored rows, all in one arm."""

    case: Callable[[int], Case]
    under: Callable[[int], pl.DataFrame]


def trial_rows(kind: str, n: int, seed: int, arm: int | None = None) -> pl.DataFrame:
    """A randomised trial with five covariates, of which three predict the outcome."""
    random = np.random.default_rng(seed)
    age, male = random.normal(60, 10, n).round().clip(18, 100), random.random(n) < 0.45
    score, x = random.normal(50, 9, n).round(1), random.integers(2, size=n)
    x = x if arm is None else np.full(n, arm)
    rows = pl.DataFrame(
        {
            "age": age,
            "sex": np.where(male, "M", "F"),
            "weight": (random.lognormal(4.25, 0.18, n) + 10 * male).round(1),
            "score": score,
            "site": random.choice([1, 2, 3, 4], n, p=[0.4, 0.3, 0.2, 0.1]),
            "x": x,
        }
    )
    risk, noise = 0.03 * (age - 60) + 0.3 * male + 0.05 * (score - 50), random.normal(size=n)
    if kind == "event":
        months = 45 * (random.exponential(size=n) / np.exp(risk - 0.35 * x)) ** (1 / 1.3)
        followed = random.exponential(150, n).clip(max=_END) if arm is None else np.full(n, _END)
        ended = np.ceil(10 * np.minimum(months, followed)) / 10
        return rows.with_columns(y=(months <= followed).astype(int), months=ended)
    if kind == "visits":
        ys = (8 * (risk + 0.8 * noise + 0.6 * random.normal(size=n)) - t * x for t in _VISITS)
        each = (rows.with_columns(week=pl.lit(t), y=y) for t, y in zip(_VISITS, ys, strict=True))
        return pl.concat(part.with_row_index("id") for part in each)
    outcomes = {
        "null": 8 * (risk + noise),
        "binary": (risk + 0.3 * x + noise > 0.8).astype(int),
        "skewed": np.exp(2 + 0.5 * (risk + 0.4 * x + noise)),
        "ordinal": 1 + np.digitize(risk + 0.3 * x + noise, [-0.8, 0.3, 1.2]),
    }
    return rows.with_columns(y=outcomes[kind])


def _trial(kind: str, subjects: int) -> Source:
    roles: dict[str, Any] = {
        "treatments": ["x"],
        "covariates": list(_COVARIATES),
        "outcomes": ["y"],
    }
    if kind == "event":
        event = {"status": "y", "value": 1, "time": "months"}
        roles |= {"outcomes": [], "event": event, "visits": [12, 24]}
    if kind == "visits":
        roles |= {"subject": "id", "visit": "week", "visits": _VISITS}
    fixed = _COVARIATES | {"x": {"levels": [0, 1]}}
    domain = {name: each | {"varies": False} for name, each in fixed.items()} | _RESPONSES[kind]
    return Source(
        lambda seed: Case(trial_rows(kind, subjects, seed), Study(**roles), domain, np.empty(0)),
        partial(trial_rows, kind, _TRUTH_SUBJECTS, 0),
    )


def _scenario(name: str, case: Callable[[int], Case], **parameters: Any) -> Source:
    def under(arm: int) -> pl.DataFrame:
        scenario = local.scenario(name, **parameters)
        (treatment,) = scenario.study().treatments
        level = (scenario.layout().by_name[treatment].levels or [])[arm]
        return local.sample(scenario, 0, n=_TRUTH_SUBJECTS, do={treatment: level}, censoring=False)

    return Source(case, under)


STUDIES = {
    "null trial": _trial("null", 2200),
    "`weak-overlap`": _scenario("weak-overlap", private_studies.weak_overlap, beta=0),
    "event": _trial("event", 3000),
    "binary": _trial("binary", 3000),
    "skewed": _trial("skewed", 3000),
    "ordinal": _trial("ordinal", 3000),
    "visits": _trial("visits", 3000),
}


def _true_mean(rows: pl.DataFrame, study: Study, margin: Margin) -> float:
    if (event := study.event) and margin.outcome == event.status:
        had = rows.filter(pl.col(event.status) == event.value)
        had = had.filter(pl.col(event.time or study.visit or "") <= margin.time)
        return (had[study.subject].n_unique() if study.subject else len(had)) / _TRUTH_SUBJECTS
    at = rows.filter(pl.col(study.visit) == margin.time) if study.visit else rows
    return float(at[margin.outcome].to_numpy().mean())


def measure(
    source: Source, epsilon: float, generator: str, runs: int, first: int = 0
) -> Iterator[list[object]]:
    """For the control arm's margin and the effect, at the first time and the last.

    The width needed is that of the narrowest interval about the estimate that covers in 95% of
    runs, were errors normal: 3.92 times the RMSE.
    """
    found, warned = list[list[tuple[float, float, float]]](), 0
    for seed in range(first, first + runs):
        case = source.case(seed + 1)
        model = case.fit(epsilon, generator, seed)
        margins, effects = local.margins(model), local.effects(model)
        control = margins[: len(effects)]
        entries = [(m.mean, m.interval) for m in control] + [
            (e.estimate, e.interval) for e in effects
        ]
        found.append([(value, *(interval or (np.nan, np.nan))) for value, interval in entries])
        warned += any(noise_warnings(model))
    arms = [source.under(arm) for arm in (0, 1)]
    means = np.array([[_true_mean(rows, case.study, m) for m in control] for rows in arms])
    truths = np.concatenate([means[0], means[1] - means[0]])
    for k in sorted({0, len(control) - 1, len(control), len(truths) - 1}):
        values, low, high = np.array(found)[:, k].T
        errors, time = values - truths[k], control[k % len(control)].time
        needed = 3.92 * np.square(errors).mean() ** 0.5
        yield [
            ("margin" if k < len(control) else "effect")
            + ("" if time is None else f" at {time:g}"),
            f"{errors.mean():.2g} / {needed / 3.92:.2g}",
            f"{np.mean((low <= truths[k]) & (truths[k] <= high)):.0%}",
            f"{np.mean(high - low) / needed:.2f}",
            f"{warned / runs:.0%}",
        ]


def run(runs: int) -> None:
    print_table(
        ["study", "figure", "bias / RMSE", "coverage", "width / needed", "warned"],
        (
            [name, *row]
            for name, source in STUDIES.items()
            for row in measure(source, 1, DEFAULT_GENERATOR, runs)
        ),
    )
