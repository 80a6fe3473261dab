"""Effects, intervals and prognosis on real trials, beside the usual adjusted analysis."""

import numpy as np
import polars as pl

from bench import local
from bench.public_trials import TRIALS
from bench.regressions import coefficients, fitted_effect, usual_effect
from bench.service import print_table

RUNS, QUICK_RUNS = 8, 0
HEADER = [
    "study",
    "subjects",
    "usual analysis",
    "cohortsmith",
    "width, of the usual",
    "widest, of the narrowest",
    "estimates' range, in SE",
    "coefficients' gap, in SE",
]
_COHORT = 30_000  # its own error is then under a sixth of a real coefficient's


def compare(name: str, seeds: int) -> list[object]:
    """The width is the greatest over the seeds, and the other single figures are seed 0's."""
    rows, study = TRIALS[name]()
    models = [local.fit(pl.from_pandas(rows), study, seed) for seed in range(seeds)]
    usual, found = usual_effect(rows, study), [fitted_effect(model, study) for model in models]
    widths, (real, errors) = [each.half_width for each in found], coefficients(rows, study)
    synthetic, _ = coefficients(local.sample(models[0], 0, n=_COHORT).to_pandas(), study)
    return [
        f"`{name}`",
        models[0].subjects,
        usual,
        found[0],
        f"{max(widths) / usual.half_width:.2f}",
        f"{max(widths) / min(widths):.2f}",
        f"{np.ptp([each.value for each in found]) * 1.96 / usual.half_width:.2f}",
        f"{((synthetic - real) / errors).abs().mean():.2f}",
    ]


def run(runs: int) -> None:
    print_table(HEADER, (compare(name, runs) for name in TRIALS))
