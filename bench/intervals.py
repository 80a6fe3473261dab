"""Error and coverage of always against never treating, at each visit, over fresh datasets."""

from collections.abc import Iterator

from bench import local
from bench.replicates import HEADER, replicate, summary
from bench.service import print_table

RUNS, QUICK_RUNS = 50, 1
_CASES = [("feedback", 3000, 4), ("survival-1", 6000, 5)]


def _rows(runs: int) -> Iterator[list[object]]:
    for name, n, visits in _CASES:
        scenario = local.scenario(name, visits=visits)
        for truth, found in zip(scenario.truth(), replicate(scenario, n, runs), strict=True):
            yield [
                f"`{name}`",
                f"{n:,}",
                f"{truth.time:g}",
                f"{truth.estimate:.3f}",
                *summary(found),
            ]


def run(runs: int) -> None:
    print_table(["scenario", "subjects", "time", "truth", *HEADER], _rows(runs))
