"""Quantiles: medians beyond the doses seen, and effects along a skewed outcome."""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl
from scipy.special import expit

from bench import local
from bench.service import print_table
from cohortsmith.model.field import Numbers
from cohortsmith.spec.study import Study

RUNS, QUICK_RUNS = 6, 1
# The scenario's doses lie between 0 and 2.
_DOSES = np.array([1, 2.25, 2.5, 2.75, 3])
_DECILES = [k / 10 for k in range(1, 10)]
_SUBJECTS = 5000

# Of the arm, a standard normal prognosis, and a generator.
Outcome = Callable[[Numbers, Numbers, np.random.Generator], Numbers]
_SKEWED: dict[str, Outcome] = {
    "log-normal": lambda x, risk, rng: np.exp(
        0.4 * x + 0.4 * risk + (0.4 + 0.15 * x) * rng.standard_normal(len(x))
    ),
    "exponential noise": lambda x, risk, rng: 0.6 * risk + rng.exponential(1 + 0.5 * x) - 1,
}


def _median_rows(runs: int) -> Iterator[list[object]]:
    scenario, truth = local.scenario("pre-anm"), _DOSES + _DOSES**3 / 6
    yield ["truth", *(f"{median:.2f}" for median in truth), "", ""]
    for form in ("pre_anm", "flexible"):
        medians, marked = [], []
        for seed in range(runs):
            rows = local.sample(scenario, seed, n=2000)
            model = local.fit(rows, scenario.study(), seed, margin_form=form)
            margins = local.margins(model, do=[{"x": float(x)} for x in _DOSES], quantiles=[0.5])
            medians.append([float(margin.quantiles["0.5"]) for margin in margins])
            marked += [margin.extrapolated for margin in margins[1:]]
        errors = np.square(medians - truth)[:, 1:].mean(1) ** 0.5
        yield [
            f"`{form}`",
            *(f"{median:.2f}" for median in np.mean(medians, 0)),
            f"{np.median(errors):.2f} ({errors.min():.2f} to {errors.max():.2f})",
            f"{sum(marked)} of {len(marked)}",
        ]


def _confounded(outcome: Outcome, seed: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((4, _SUBJECTS))
    x = (rng.random(_SUBJECTS) < expit(0.8 * z[0] + 0.5 * z[2])).astype(float)
    y = outcome(x, 0.8 * z[0] + 0.6 * z[1], rng)
    return pl.DataFrame({f"z{k}": column for k, column in enumerate(z)} | {"x": x, "y": y})


def _quantile_row(name: str, runs: int) -> list[object]:
    outcome, rng, errors = _SKEWED[name], np.random.default_rng(10**6), []
    risk = rng.standard_normal(4 * 10**6)
    off, on = (np.quantile(outcome(np.full_like(risk, x), risk, rng), _DECILES) for x in (0, 1))
    study = Study(treatments=["x"], outcomes=["y"], covariates=["z0", "z1", "z2", "z3"])
    for seed in range(runs):
        rows = _confounded(outcome, seed)
        model = local.fit(rows, study, seed)
        effects = local.effects(model, measure="quantile_difference", quantiles=_DECILES)
        errors.append(([e.estimate for e in effects] - (on - off)) / rows["y"].to_numpy().std())
    rmse, largest = np.square(errors).mean(0) ** 0.5, np.abs(errors).max(1)
    return [
        name,
        *(f"{error:.3f}" for error in rmse[::4]),
        f"{np.median(largest):.3f}",
        f"{largest.max():.3f}",
        f"{(largest <= 0.1).sum()} of {runs}",
    ]


def run(runs: int) -> None:
    header = ["margin", *(f"dose {x:g}" for x in _DOSES), "RMSE beyond 2", "marked `extrapolated`"]
    print_table(header, _median_rows(runs))
    header = [
        "outcome",
        "RMSE, 10th",
        "50th",
        "90th",
        "largest error, median",
        "worst",
        "within 0.1",
    ]
    print_table(header, (_quantile_row(name, runs) for name in _SKEWED))
