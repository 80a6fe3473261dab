"""What it costs to find rules and to keep them."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import polars as pl

from bench import local
from bench.planted import PLANTS, unrelated_table
from bench.service import print_table
from bench.timing import median, timed
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.spec.queries import SampleRequest
from cohortsmith.spec.rules import RuleOptions
from cohortsmith.spec.study import Study

RUNS, QUICK_RUNS = 3, 0
HEADER = [
    "columns",
    "rules kept",
    "finding (s)",
    "fit without rules (s)",
    "finding, of that fit",
    "rows a second, without",
    "with rules",
    "time of a stream, of that without",
]
_SUBJECTS = 1000
_STREAMED = {20: 131_072, 200: 8192}  # subjects, by columns: whole blocks


def _table(width: int) -> pl.DataFrame:
    """About half of the columns are tied by rules."""
    random, planted = np.random.default_rng(width), dict[str, object]()
    for number, k in enumerate(np.resize(random.permutation(len(PLANTS)), width)):
        columns = PLANTS[k](random, _SUBJECTS)[1]
        if len(planted) + len(columns) <= width // 2:
            planted |= {f"{name}_{number}": values for name, values in columns.items()}
    x = random.integers(2, size=_SUBJECTS)
    design = pd.DataFrame({"x": x, "y": (x + random.normal(size=_SUBJECTS)).round(2)})
    rest = unrelated_table(random, _SUBJECTS, width - len(planted) - 2)
    return pl.from_pandas(design.join([rest, pd.DataFrame(planted)]))


def _add_fit(models: list[FittedModel], rows: pl.DataFrame, study: Study) -> None:
    models.append(local.fit(rows, study, 0))


def _stream(model: FittedModel, n: int) -> None:
    for _ in Cohort(model, SampleRequest(n=n), 0, "body").batches():
        pass


def _cells(runs: int) -> Iterator[list[object]]:
    for width, n in _STREAMED.items():
        rows = _table(width)
        ruled = Study(treatments=["x"], outcomes=["y"], covariates=rows.columns[2:])
        studies = (ruled.model_copy(update={"rules": RuleOptions(find=False)}), ruled)
        models = list[FittedModel]()
        fit, _ = (timed(partial(_add_fit, models, rows, study)).processor for study in studies)
        works: list[Callable[[], object]] = [
            *(partial(local.prepare, rows, study) for study in studies),
            *(partial(_stream, model, n) for model in models),
        ]
        turns = [[timed(work) for work in works] for _ in range(runs)]
        plain, searched, free, kept = (median(each).processor for each in zip(*turns, strict=True))
        yield [
            width,
            sum(rule.kept for rule in models[1].layout.rules.rules),
            f"{searched - plain:.2f}",
            f"{fit:.1f}",
            f"{(searched - plain) / fit:.1%}",
            *(f"{round(n / each, -2):,.0f}" for each in (free, kept)),
            f"{kept / free:.2f}",
        ]


def run(runs: int) -> None:
    print_table(HEADER, _cells(runs))
