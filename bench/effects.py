"""Error and coverage of the average effect at one time point, over fresh datasets."""

import math
from collections.abc import Iterator

import numpy as np

from bench import local
from bench.replicates import HEADER, replicate, summary
from bench.service import print_table

_BETAS = (0, 0.5, 1, 1.5, 2)
_SHARE_A_BETA = 0.3


def _weak_overlap(runs: int) -> Iterator[list[object]]:
    found = []
    for beta in _BETAS:
        found.append(replicate(local.scenario("weak-overlap", beta=beta), 5000, runs)[0])
        yield [f"`weak-overlap`, beta {beta}", "5,000", *summary(found[-1])]
    yield ["`weak-overlap`, all five", "5,000", *summary(np.concatenate(found))]


def _rows(runs: int) -> Iterator[list[object]]:
    yield from _weak_overlap(math.ceil(_SHARE_A_BETA * runs))
    for name, n in (("nonlinear", 3000), ("rct", 100)):
        yield [f"`{name}`", f"{n:,}", *summary(replicate(local.scenario(name), n, runs)[0])]


def run(runs: int) -> None:
    """Each value of beta has three datasets for every ten `runs`."""
    print_table(["scenario", "subjects", *HEADER], _rows(runs))
