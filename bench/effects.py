"""Error and coverage of the average effect at one time point, over fresh datasets."""

import math
from collections.abc import Iterator

import numpy as np

from bench import local
from bench.replicates import HEADER, replicate, summary
from bench.service import print_table

RUNS, QUICK_RUNS = 100, 1
_BETAS = (0, 0.5, 1, 1.5, 2)


def _weak_overlap(runs: int) -> Iterator[list[object]]:
    found = []
    for k, beta in enumerate(_BETAS):
        found.append(replicate(local.scenario("weak-overlap", beta=beta), 5000, runs, k * runs)[0])
        yield [f"`weak-overlap`, beta {beta}", "5,000", *summary(found[-1])]
    yield ["`weak-overlap`, all five", "5,000", *summary(np.concatenate(found))]


def _rows(runs: int) -> Iterator[list[object]]:
    yield from _weak_overlap(math.ceil(runs / len(_BETAS)))
    for name, n in (("nonlinear", 3000), ("rct", 100)):
        yield [f"`{name}`", f"{n:,}", *summary(replicate(local.scenario(name), n, runs)[0])]


def run(runs: int) -> None:
    """The values of beta share out the `runs`, so that no two datasets have one seed."""
    print_table(["scenario", "subjects", *HEADER], _rows(runs))
