"""Simulated trials that measure their outcome before treatment, and ways to use them in process."""

import numpy as np
import polars as pl

from cohortsmith.model.deriving.changes import derive_model
from cohortsmith.model.study.preparation import prepare_study
from cohortsmith.settings import Settings
from cohortsmith.spec.derive import Changes
from cohortsmith.spec.study import Study, Training
from cohortsmith.tables.columns import describe_table
from cohortsmith.tables.options import Source, Table

STUDY = {
    "subject": "id",
    "visit": "week",
    "treatments": ["arm"],
    "outcomes": ["score"],
    "covariates": ["age"],
}


def trial(n, seed, weeks=(0, 4, 8), at_baseline=0.0):
    """1:1. By week 8 the drug lowers the score by 2, and by 0.3 more for each unit of baseline."""
    random = np.random.default_rng(seed)
    drug, age = random.permutation(n) % 2, random.normal(60, 8, n).round()
    own, baseline, parts = 20 + random.normal(0, 4, n) + (age - 60) / 8, 0.0, []
    for week in weeks:
        score = own + random.normal(0, 1.5, n)
        if week <= 0:
            score = baseline = score + at_baseline * drug
        else:
            score = score - drug * week / 8 * (2 + 0.3 * (baseline - 20))
        columns = {"id": np.arange(n), "week": week, "age": age, "arm": drug, "score": score}
        parts.append(pl.DataFrame(columns | {"marker": own / 4 + random.normal(size=n)}))
    return pl.concat(parts).with_columns(pl.col("score", "marker").round(2)).sort("id", "week")


def wide(rows, name="score"):
    """A row for each subject, with `y0`, `y4` and so on."""
    table = rows.pivot("week", index=["id", "arm", "age"], values=name)
    return table.rename(lambda c: f"y{c}" if c[-1].isdigit() else c).to_pandas()


def columns_of(rows):
    return describe_table(Table(rows, Source(format="parquet")), Settings().max_levels)


def prepare(rows, stored=None, **fields):
    study = Study(**(STUDY | fields))
    return prepare_study(study, Training(), columns_of(rows), rows.select, Settings(), stored)


def derive(model, fitted_population=None, **changes):
    return derive_model(model, Changes(**changes), fitted_population, lambda stage, done: None)[0]
