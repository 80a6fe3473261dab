"""A made-up subject table in CDISC's style, and suggestions made in the test's own process."""

import numpy as np
import pandas as pd

from cohortsmith.model.suggesting.suggestion import suggest_study
from cohortsmith.model.suggesting.tables import Offered
from cohortsmith.settings import Settings
from tests.support.reading import read


def subject_table(n=120):
    rng = np.random.default_rng(0)
    arm, age = np.arange(n) % 2, rng.integers(50, 80, n)
    days = lambda low, high: pd.to_timedelta(rng.integers(low, high, n), "D")  # noqa: E731
    start = pd.Timestamp("2020-01-01") + days(0, 300)
    return pd.DataFrame(
        {
            "USUBJID": [f"S-{k:03}" for k in range(n)],
            "SITEID": rng.choice([701, 705, 718], n),
            "ARM": np.where(arm, "Drug", "Placebo"),
            "TRT01P": np.where(arm, "Drug", "Placebo"),
            "TRT01PN": 54 * arm,
            "AGE": age,
            "AGEGR1N": 1 + (age >= 65),
            "WEIGHTBL": rng.normal(75, 10, n).round(1),
            "VISIT1DT": start - days(1, 20),
            "TRTSDT": start,
            "LASTDT": start + days(1, 180),
            "COMP24FL": rng.choice(["Y", "N"], n),
            "MARKER": rng.normal(size=n).round(2),
        }
    )


def suggested(table, **settled):
    """The study and its reasons, for a DataFrame or a file's bytes."""
    answer = suggested_for({"trial": table}, **settled)
    return answer.study, answer.reasons


def suggested_for(tables, /, **settled):
    """Each table's name is also its dataset's id."""
    return suggest_study(settled, list(map(_upload, tables, tables.values())), Settings())


def _upload(name, table):
    found = read(table if isinstance(table, bytes) else table.to_csv(index=False))
    columns = list(found.columns.values())
    return Offered(f"{name}.csv", columns, lambda names: found.frame[list(names)], name, "")
