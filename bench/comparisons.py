"""The error of effects and curves, beside other estimators' on the very same datasets."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import polars as pl

from bench import curves, local
from bench.baselines.running import DOUBLE_ML, RECIPE, columns_of
from bench.mode import Mode
from bench.plots import OURS, draw_runs
from bench.service import print_table
from cohortsmith.spec.study import Study

RUNS, QUICK_RUNS, NEEDS_BASELINES = 30, 1, True
_RECIPE_EFFECTS, _RECIPE_CURVES = 3, 3
# LightGBM's default has 31 leaves, and overfits the propensity.
_TREES: dict[str, dict[str, float]] = {
    "default trees": {},
    **{
        f"{k} leaves": {"n_estimators": 300, "learning_rate": 0.05, "num_leaves": k}
        for k in (6, 12)
    },
}

Estimator = Callable[[pl.DataFrame, Study, int], float]


def _ours(rows: pl.DataFrame, study: Study, seed: int) -> float:
    return local.effects(local.fit(rows, study, seed))[0].estimate


def _recipe(rows: pl.DataFrame, study: Study, seed: int) -> float:
    control, treated = RECIPE.remembered(
        "curve", rows=columns_of(rows, study), seed=seed, doses=[0, 1]
    )
    return float(treated - control)


def _double_ml(trees: dict[str, float], rows: pl.DataFrame, study: Study, seed: int) -> float:
    found = DOUBLE_ML.remembered("effect", rows=columns_of(rows, study), seed=seed, trees=trees)
    return float(found[0])


def _errors(estimator: Estimator, name: str, n: int, runs: int, **parameters: float) -> list[float]:
    scenario = local.scenario(name, **parameters)
    truth, study = scenario.truth()[0].estimate, scenario.study()
    return [
        estimator(local.sample(scenario, seed, n=n), study, seed) - truth for seed in range(runs)
    ]


def _effect_errors(runs: int) -> Iterator[tuple[str, str, list[float]]]:
    few = min(runs, _RECIPE_EFFECTS)
    for tool, estimator in ((OURS, _ours), (RECIPE.name, _recipe)):
        yield "weak-overlap", tool, _errors(estimator, "weak-overlap", 5000, few, beta=1)
    rivals: list[tuple[str, Estimator, int]] = [
        (OURS, _ours, runs),
        *((f"DoubleML, {name}", partial(_double_ml, each), runs) for name, each in _TREES.items()),
        (RECIPE.name, _recipe, few),
    ]
    for tool, rival, count in rivals:
        yield "nonlinear", tool, _errors(rival, "nonlinear", 3000, count)


def _recipe_curve(case: curves.Case, seed: int) -> list[float]:
    rows, doses = columns_of(case.rows, case.study), curves.DOSES.tolist()
    return list(RECIPE.remembered("curve", rows=rows, seed=seed, doses=doses))


def _curve_rows(runs: int) -> Iterator[list[object]]:
    for name in curves.NAMES:
        cases = [curves.case(name, seed) for seed in range(runs)]
        for tool in (OURS, RECIPE.name):
            errors = [
                case.errors(
                    curves.fitted_curve(case, seed)[0]
                    if tool == OURS
                    else np.array(_recipe_curve(case, seed))
                )
                for seed, case in enumerate(cases)
            ]
            spans = (
                f"{np.median(e):.2f} ({min(e):.2f} to {max(e):.2f})" for e in np.array(errors).T
            )
            yield [f"`{name}`", tool, runs, *spans]


def run(runs: int, mode: Mode) -> None:
    drawn = {}

    def effect_rows() -> Iterator[list[object]]:
        for name, tool, errors in _effect_errors(runs):
            drawn[f"{name}: {tool}"] = errors
            rmse = np.sqrt(np.square(errors).mean())
            yield [f"`{name}`", tool, len(errors), f"{np.mean(errors):+.3f}", f"{rmse:.3f}"]

    print_table(["scenario", "tool", "datasets", "bias", "RMSE"], effect_rows())
    header = ["scenario", "tool", "datasets", "RMSE, doses 0 to 3", "RMSE, above 3 to 6"]
    print_table(header, _curve_rows(min(runs, _RECIPE_CURVES)))
    if mode.draws:
        draw_runs("errors", "error of the average effect on each dataset", drawn, 0)
