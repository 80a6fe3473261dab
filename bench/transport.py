"""Effects for other people than those fitted: how far off they are, and how often they cover."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from scipy.special import expit

from bench import local
from bench.replicates import HEADER, summary
from bench.service import print_table
from cohortsmith.analysis.effects import describe_effects
from cohortsmith.analysis.margins import describe_margins
from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.subjects.reading import SubjectTable
from cohortsmith.spec.queries import EffectsRequest, MarginsRequest
from cohortsmith.spec.study import Study

RUNS, QUICK_RUNS = 100, 0
_TARGET, _TRUTH = 500, 1_000_000
# Subjects fitted, and `modifiers`.
_CASES: list[tuple[int, list[str]]] = [(1500, []), (4000, []), (1500, ["age", "male"])]
_SHIFT = 0.75  # in standard deviations of age and of severity


def people(n: int, seed: int, shift: float = 0.0) -> pl.DataFrame:
    """Older and sicker people are treated more often. The effect grows with age, and in men."""
    random = np.random.default_rng(seed)
    age, severity = random.normal(shift, size=(2, n))
    male, marker = random.random(n) < expit(shift), random.normal(size=n)
    untreated = 0.5 * age + severity + 0.25 * severity**2 + 0.3 * marker
    effect = 1 + 0.6 * age + 0.5 * male
    x = random.random(n) < expit(-0.4 + 0.5 * age + 0.5 * severity)
    columns = {"age": 60 + 10 * age, "severity": severity, "male": 1 * male, "marker": marker}
    y = untreated + x * effect + random.normal(size=n)
    return pl.DataFrame(columns | {"x": 1 * x, "y": y, "untreated": untreated, "effect": effect})


def measure(fitted: int, modifiers: list[str], runs: int) -> Iterator[list[object]]:
    covariates = ["age", "severity", "male", "marker"]
    study = Study(treatments=["x"], outcomes=["y"], covariates=covariates, modifiers=modifiers)
    on_the_treated, found = people(_TRUTH, 0).filter(x=1)["effect"].to_numpy().mean(), []
    for seed in range(runs):
        model = local.fit(people(fitted, 2 * seed + 1), study, seed)
        target = people(_TARGET, 2 * seed + 2, _SHIFT)
        subjects = Subjects(model, SubjectTable.of(target), None, "body")
        (moved,), _ = describe_effects(model, EffectsRequest(), "body", subjects)
        (control,), _ = describe_margins(model, MarginsRequest(do=[{"x": 0}]), "body", subjects)
        (among,) = local.effects(model, among={"x": 1})
        entries = [
            (moved.estimate, moved.interval, target["effect"].to_numpy().mean()),
            (control.mean, control.interval, target["untreated"].to_numpy().mean()),
            (among.estimate, among.interval, on_the_treated),
        ]
        found.append([np.array([v, *(ends or [np.nan] * 2)]) - truth for v, ends, truth in entries])
    names = ("transported effect", "external control's mean", "effect on the treated")
    for name, own in zip(names, np.swapaxes(found, 0, 1), strict=True):
        yield [name, f"{fitted:,}", ", ".join(modifiers) or "none", *summary(own)]


def run(runs: int) -> None:
    rows = (row for case in _CASES for row in measure(*case, runs))
    print_table(["figure", "subjects", "`modifiers`", *HEADER], rows)
