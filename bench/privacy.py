"""What privacy costs: errors in effects and in two-way tables against epsilon, and time."""

import time
from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path
from typing import get_args

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from bench import local, private_studies
from bench.mode import Mode
from bench.private_studies import Case
from bench.service import print_table
from cohortsmith.model.field import Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.spec.privacy import DEFAULT_GENERATOR, Generator

RUNS, QUICK_RUNS = 4, 1
_EPSILONS = (0.5, 1, 2, 4, 8)
# How to make each study, and how many runs of the others it takes for one of its own.
_STUDIES: dict[str, tuple[Callable[[int], Case], int]] = {
    "`weak-overlap`": (private_studies.weak_overlap, 1),
    "ACTG 175": (private_studies.actg, 1),
    "`cardio-trial`": (private_studies.cardio, 2),
}
_SIZES = (500, 2000, 5000, 20_000)
SAMPLED, _MOST_LEVELS = 20_000, 12
_PLOT = Path(__file__).parents[1] / "docs" / "plots" / "privacy.png"


def two_way_error(real: pl.DataFrame, made: pl.DataFrame) -> float:
    """The mean total variation over all pairs of columns, with numbers in the real fifths."""
    cells = []
    for name in set(made.columns) - {"id"}:
        both = pl.concat([real[name].cast(made[name].dtype), made[name]])
        if both.dtype.is_numeric() and real[name].n_unique() > _MOST_LEVELS:
            values = both.cast(pl.Float64).to_numpy()
            edges = np.nanquantile(values[: len(real)], [0.2, 0.4, 0.6, 0.8])
            both = pl.Series(np.where(np.isnan(values), -1, np.searchsorted(edges, values)))
        cells.append(both.rank("dense").fill_null(0).to_numpy().astype(np.int64))
    weights = np.repeat([1 / len(real), -1 / len(made)], [len(real), len(made)])
    pairs = (a * (b.max() + 1) + b for a, b in combinations(cells, 2))
    return float(np.mean([np.abs(np.bincount(pair, weights)).sum() / 2 for pair in pairs]))


def _measure(cases: list[Case], fit: Callable[[Case, int], FittedModel]) -> Numbers:
    """The effects' RMSE, the two-way error and the median CPU seconds."""
    errors, tables, seconds = [], [], []
    for seed, case in enumerate(cases):
        started = time.process_time()
        model = fit(case, seed)
        seconds.append(time.process_time() - started)
        errors.append(case.errors(model))
        tables.append(two_way_error(case.rows, local.sample(model, 0, n=SAMPLED)))
    return np.array([np.square(errors).mean() ** 0.5, np.mean(tables), np.median(seconds)])


def _privately(cases: list[Case], generator: str, epsilon: float) -> Numbers:
    return _measure(cases, lambda case, seed: case.fit(epsilon, generator, seed))


def _cell(figures: Numbers) -> str:
    return f"{figures[0]:.2g} / {figures[1]:.3f}"


def _study_rows(
    name: str, cases: list[Case], epsilons: tuple[float, ...], kept: dict[str, dict[str, Numbers]]
) -> Iterator[list[object]]:
    ordinary = _measure(cases, lambda case, seed: local.fit(case.rows, case.study, seed))
    kept[name] = {"not private": np.tile(ordinary, (len(epsilons), 1))}
    yield [name, "not private", _cell(ordinary), *[""] * (len(epsilons) - 1), f"{ordinary[2]:.1f}"]
    for generator in get_args(Generator):
        kept[name][generator] = own = np.array([_privately(cases, generator, e) for e in epsilons])
        yield [name, f"`{generator}`", *map(_cell, own), f"{np.median(own[:, 2]):.1f}"]


def _draw(kept: dict[str, dict[str, Numbers]]) -> None:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    for column, (name, lines) in zip(figure.subplots(2, len(kept)).T, kept.items(), strict=True):
        for row, (axes, label) in enumerate(
            zip(column, ["effect RMSE", "two-way error"], strict=True)
        ):
            for line, figures in lines.items():
                axes.loglog(
                    _EPSILONS, figures[:, row], "k:" if " " in line else "o-", label=line, ms=3
                )
            axes.set(ylabel=label, xlabel="epsilon" * row, title=name.strip("`") * (1 - row))
            axes.set_xticks(_EPSILONS, list(map(str, _EPSILONS)))
            axes.set_xticks([], minor=True)
    figure.axes[0].legend(frameon=False)
    figure.savefig(_PLOT, dpi=90)


def _size_row(subjects: int, runs: int) -> list[object]:
    cases = [private_studies.simulated("weak-overlap", subjects, s, beta=0) for s in range(runs)]
    return [f"{subjects:,}", *(_cell(_privately(cases, DEFAULT_GENERATOR, e)) for e in (1, 4))]


def run(runs: int, mode: Mode) -> None:
    epsilons, kept = (1,) if mode.quick else _EPSILONS, dict[str, dict[str, Numbers]]()
    studies = list(_STUDIES.items())[: 1 if mode.quick else None]
    print_table(
        ["study", "generator", *(f"ε = {epsilon}" for epsilon in epsilons), "fit (s)"],
        (
            row
            for name, (make, cost) in studies
            for row in _study_rows(name, list(map(make, range(-(-runs // cost)))), epsilons, kept)
        ),
    )
    if mode.quick:
        return
    if runs >= RUNS:
        _draw(kept)
    print_table(["subjects", "ε = 1", "ε = 4"], (_size_row(size, 2 * runs) for size in _SIZES))
    cases = [private_studies.weak_overlap(100 + seed) for seed in range(10 * runs)]
    errors = np.concatenate([c.errors(c.fit(1, DEFAULT_GENERATOR, s)) for s, c in enumerate(cases)])
    figures = (errors.mean(), np.square(errors).mean() ** 0.5, np.abs(errors).max())
    print_table(["runs", "bias", "RMSE", "worst"], [[len(cases), *(f"{f:.3f}" for f in figures)]])
