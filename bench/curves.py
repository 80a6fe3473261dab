"""Dose-response curves within the doses seen and beyond them, over fresh datasets."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import torch
from matplotlib.figure import Figure

from bench import local
from bench.service import print_table
from cohortsmith.benchmarks.one_visit import OneVisit
from cohortsmith.model.field import Numbers
from cohortsmith.spec.study import Study

RUNS, QUICK_RUNS = 6, 1
NAMES = ("sun", "hirano-imbens")
DOSES = np.arange(25) / 4
HIGHEST_DOSE = 3
INSIDE = DOSES <= HIGHEST_DOSE
_SUBJECTS = 1000
_PLOT = Path(__file__).parents[1] / "docs" / "plots" / "curves.png"


@dataclass(frozen=True)
class Case:
    """`truth` is the mean outcome at each of `DOSES`, in the population that `rows` come from."""

    rows: pl.DataFrame
    study: Study
    truth: Numbers

    def errors(self, curve: Numbers) -> tuple[float, float]:
        """RMSE inside the training range, and outside it."""
        squares = np.square(curve - self.truth)
        return float(squares[INSIDE].mean() ** 0.5), float(squares[~INSIDE].mean() ** 0.5)


def case(name: str, seed: int) -> Case:
    """The first 1,000 subjects of the scenario whose dose is at most 3."""
    scenario = local.scenario(name)
    rows = local.sample(scenario, seed, n=2 * _SUBJECTS).filter(pl.col("x") <= HIGHEST_DOSE)
    return Case(rows.head(_SUBJECTS), scenario.study(), _true_curve(name))


@cache
def _true_curve(name: str) -> Numbers:
    """Selecting on the dose selects on confounders, so the published curve does not apply."""
    # Covariates after the seventh bear on nothing.
    scenario = local.scenario(name, p=7)
    assert isinstance(scenario, OneVisit)
    kept = local.sample(scenario, 10**6, n=10**6).filter(pl.col("x") <= HIGHEST_DOSE)
    z = torch.from_numpy(kept.select(scenario.covariate_names()).to_numpy(writable=True)).T
    return np.array([scenario.conditional_mean(z, torch.tensor(x)).mean() for x in DOSES])


def fitted_curve(data: Case, seed: int) -> tuple[Numbers, Numbers]:
    """Means at `DOSES`, and their intervals [doses, 2], which are NaN beyond the doses seen."""
    model = local.fit(data.rows, data.study, seed)
    margins = local.margins(model, do=[{"x": float(x)} for x in DOSES])
    intervals = [margin.interval or (np.nan, np.nan) for margin in margins]
    return np.array([margin.mean for margin in margins]), np.array(intervals)


def _row(name: str, runs: int, curves: list[Numbers]) -> list[object]:
    errors, covered = [], []
    for seed in range(runs):
        data = case(name, seed)
        curve, intervals = fitted_curve(data, seed)
        low, high = intervals.T
        covered += list(((low < data.truth) & (data.truth < high))[~np.isnan(low)])
        errors.append(data.errors(curve))
        curves.append(curve)
    spans = (f"{np.median(e):.2f} ({min(e):.2f} to {max(e):.2f})" for e in np.array(errors).T)
    return [f"`{name}`", runs, *spans, f"{np.mean(covered):.0%}"]


def _draw(curves: dict[str, list[Numbers]]) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for position, (name, fitted) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(1, len(curves), position, title=name, xlabel="dose")
        axes.set_ylabel("mean outcome")
        axes.axvspan(HIGHEST_DOSE, DOSES[-1], color="0.93", label="beyond the data")
        axes.plot(DOSES, np.transpose(fitted), "C0", linewidth=0.8)[0].set_label("fits")
        axes.plot(DOSES, _true_curve(name), "k--", label="truth")
    figure.axes[0].legend(frameon=False)
    _PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(_PLOT, dpi=90)


def run(runs: int) -> None:
    """A short run leaves the published plot as it is."""
    curves: dict[str, list[Numbers]] = {name: [] for name in NAMES}
    print_table(
        [
            "scenario",
            "datasets",
            "RMSE, doses 0 to 3",
            "RMSE, above 3 to 6",
            "intervals that cover",
        ],
        (_row(name, runs, curves[name]) for name in NAMES),
    )
    if runs >= RUNS:
        _draw(curves)
