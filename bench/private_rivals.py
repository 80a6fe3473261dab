"""Private fits at one time point beside SmartNoise's AIM and MST, on the same rows."""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from bench import local, private_studies
from bench.baselines.running import SMARTNOISE
from bench.privacy import SAMPLED, two_way_error
from bench.private_studies import DELTA, Case
from bench.service import print_table
from cohortsmith.model.field import Numbers

RUNS, QUICK_RUNS, NEEDS_BASELINES = 4, 0, True
_EPSILONS = (1, 4)
_BINS = 16
_RIVALS_COST = 4  # they take minutes, so they have one run for so many of ours


def _edges(case: Case, name: str) -> Numbers:
    """Over the real range, for free. Loose declared bounds would leave most bins to the noise."""
    values = case.rows[name].to_numpy()
    return np.linspace(values.min(), values.max(), _BINS + 1)


def by_smartnoise(case: Case, method: str, epsilon: float, run: int) -> pl.DataFrame:
    """Numbers go in as equal bins, and come out uniform within a bin."""
    cells, sizes, made = {}, {}, {}
    for column in case.rows:
        if levels := case.domain[column.name].get("levels"):
            cells[column.name] = [levels.index(value) for value in column]
        else:
            cells[column.name] = np.digitize(column, _edges(case, column.name)[1:-1]).tolist()
        sizes[column.name] = len(levels) if levels else _BINS
    order = {"rows": cells, "sizes": sizes, "privacy": [epsilon, DELTA], "run": run, "n": SAMPLED}
    random = np.random.default_rng(run)
    for name, drawn in SMARTNOISE.remembered("synthesise", tool=method, **order).items():
        if levels := case.domain[name].get("levels"):
            made[name] = np.array(levels)[drawn]
        else:
            edges = _edges(case, name)
            made[name] = random.uniform(edges[:-1][drawn], edges[1:][drawn])
    return pl.DataFrame(made)


def _errors(case: Case, made: pl.DataFrame) -> tuple[Numbers, float]:
    """Every tool's effects are what a recipient's regression finds in its rows."""
    effects = private_studies.adjusted_effects(made, case.study)
    return effects - case.truth, two_way_error(case.rows, made)


def _tools() -> Iterator[tuple[str, Callable[[Case, float, int], pl.DataFrame]]]:
    def ours(generator: str) -> Callable[[Case, float, int], pl.DataFrame]:
        return lambda case, e, run: local.sample(case.fit(e, generator, run), run, n=SAMPLED)

    def theirs(method: str) -> Callable[[Case, float, int], pl.DataFrame]:
        return lambda case, e, run: by_smartnoise(case, method, e, run)

    yield from ((f"`{name}`", ours(name)) for name in ("neural", "tree"))
    yield from ((name.upper(), theirs(name)) for name in ("mst", "aim"))


def run(runs: int) -> None:
    def rows() -> Iterator[list[object]]:
        for tool, synthesise in _tools():
            count = runs if tool.islower() else -(-runs // _RIVALS_COST)
            cases, cells = list(map(private_studies.weak_overlap, range(count))), []
            for epsilon in _EPSILONS:
                found = [_errors(c, synthesise(c, epsilon, k)) for k, c in enumerate(cases)]
                effects, tables = zip(*found, strict=True)
                cells.append(f"{np.square(effects).mean() ** 0.5:.2g} / {np.mean(tables):.3f}")
            yield [tool, *cells]

    print_table(["tool", *(f"ε = {epsilon}" for epsilon in _EPSILONS)], rows())
