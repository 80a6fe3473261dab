"""Cluster trials, delayed entry and crossovers, whose truth is known."""

import numpy as np
import polars as pl

from cohortsmith.model.study.preparation import prepare_study
from cohortsmith.settings import Settings
from cohortsmith.spec.study import Study, Training
from cohortsmith.tables.columns import describe_table
from cohortsmith.tables.options import Source, Table

PLAIN = {"treatments": ["x"], "outcomes": ["y"], "covariates": ["z"]}
CLUSTERED = PLAIN | {"cluster": "clinic"}
DEATH = {"status": "dead", "value": 1, "time": "exit"}
ENTERING = {"treatments": ["x"], "covariates": ["z"], "event": DEATH | {"entry": "entry"}}
START_STOP = ENTERING | {"subject": "id", "visit": "start", "event": DEATH}
PERIODS = PLAIN | {"subject": "id", "visit": "period"}


def columns_of(rows):
    return describe_table(Table(rows, Source(format="parquet")), Settings().max_levels)


def prepared(rows, study):
    return prepare_study(Study(**study), Training(), columns_of(rows), rows.select, Settings())


def warned(rows, study):
    return {warning.code: warning.detail for warning in prepared(rows, study).warnings}


def cluster_trial(clinics, size, seed):
    """No effect, and an intracluster correlation of 0.2. `beds` describes the clinic."""
    random = np.random.default_rng(seed)
    clinic, arms = np.repeat(np.arange(clinics), size), random.permutation(clinics) % 2
    z, noise = random.normal(size=(2, len(clinic)))
    return pl.DataFrame(
        {
            "clinic": [f"C{k:02}" for k in clinic],
            "beds": random.integers(20, 900, clinics)[clinic],
            "x": arms[clinic],
            "z": z.round(2),
            "y": (random.normal(0, 0.5, clinics)[clinic] + 0.3 * z + noise).round(2),
        }
    )


def _hazard(x, z):
    return 0.2 * np.exp(z - 0.5 * x)


def true_risk(x, time):
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    return float(np.average(1 - np.exp(-time * _hazard(x, z)), weights=weights))


def delayed_entry(n, seed, from_the_start=0.25):
    """Of `n` subjects at time 0, those who live to enter. `z` is a strong risk factor."""
    random = np.random.default_rng(seed)
    x, z = random.integers(0, 2, n), random.normal(size=n)
    entry = (random.uniform(0, 5, n) * (random.random(n) > from_the_start)).round(2)
    death = np.ceil(100 * random.exponential(1 / _hazard(x, z))) / 100
    columns = {"id": np.arange(n), "entry": entry, "exit": death.clip(max=8), "dead": death <= 8}
    rows = pl.DataFrame(columns | {"x": x, "z": z.round(2)}).cast({"dead": pl.Int64})
    return rows.filter(pl.col("exit") > pl.col("entry"))


def start_stop(rows):
    """Split every two units from each subject's entry."""
    steps = pl.DataFrame({"step": [0.0, 2.0, 4.0, 6.0]})
    start, last = pl.col("start"), pl.col("start") + 2 >= pl.col("exit")
    rows = rows.join(steps, how="cross").with_columns(
        start=(pl.col("entry") + pl.col("step")).round(2)
    )
    return (
        rows.filter(start < pl.col("exit") - 1e-9)
        .with_columns(
            exit=pl.min_horizontal("exit", (start + 2).round(2)), dead=pl.col("dead") * last
        )
        .drop("step", "entry")
    )


def in_sequences(given, seed):
    """`given` is [subjects, periods] of arms. Each step up in arm adds -5."""
    random, (n, periods) = np.random.default_rng(seed), np.shape(given)
    y = random.normal(130, 15, (n, 1)) - 5 * np.array(given) - np.arange(periods)
    return pl.DataFrame(
        {
            "id": np.repeat(np.arange(n), periods),
            "period": np.tile(np.arange(1, periods + 1), n),
            "z": np.repeat(random.normal(size=n).round(2), periods),
            "x": np.ravel(given),
            "y": (y + random.normal(0, 4, y.shape)).round(1).ravel(),
        }
    )
