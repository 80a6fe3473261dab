"""A simulated study with visits, and every complication that they bring."""

import numpy as np
import pandas as pd

DAYS = [0, 30, 60, 90]
END = 120
WARD = {
    "subject": "patient",
    "visit": "day",
    "visits": DAYS,
    "treatments": ["arm"],
    "covariates": ["age", "marker"],
    "outcomes": ["score"],
    "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"]},
}


def ward(n, seed, arm=None):
    """Start-stop rows on wandering days. Subjects who score high die, and leave, more often.

    With `arm`, everyone gets it, and nobody is lost or misses anything.
    """
    random, observed = np.random.default_rng(seed), arm is None
    age, frailty = random.normal(60, 8, n).round(), random.normal(size=n)
    drug = (
        random.random(n) < 1 / (1 + np.exp((60 - age) / 10))
        if observed
        else np.full(n, arm == "drug")
    )
    end, status, parts = np.full(n, float(END)), np.full(n, "alive", dtype=object), []
    marker = np.zeros(n)
    for day in DAYS:
        marker = 0.6 * marker - 0.4 * drug * (day > 0) + random.normal(size=n)
        score = (
            10
            + frailty
            + 0.5 * marker
            + (age - 60) / 16
            - drug * day / 90
            + 0.6 * random.normal(size=n)
        )
        at_risk = status == "alive"
        parts.append(
            pd.DataFrame(
                {
                    "patient": [f"P{k:05}" for k in range(n)],
                    "day": day + random.integers(-3, 1, n) * (observed and day > 0),
                    "age": age.astype(int),
                    "arm": np.where(drug, "drug", "control"),
                    "marker": marker.round(2),
                    "score": score.round(2),
                }
            )[at_risk & ((random.random(n) > 0.08) | (day == 0) | (not observed))]
        )
        rates = [0.003 * np.exp(0.4 * (score - 10) - 0.3 * drug), np.full(n, 0.0012)]
        rates.append(0.003 * np.exp(0.7 * (score - 10)) * observed + 1e-12)
        waits = np.ceil(random.exponential(size=(3, n)) / rates)
        ends = at_risk & (waits.min(0) <= 30)
        end[ends] = day + waits.min(0)[ends]
        status[ends] = np.array(["died", "transplant", "withdrew"])[waits.argmin(0)[ends]]
    rows = pd.concat(parts).sort_values(["patient", "day"])
    following = rows.groupby("patient").day.shift(-1).to_numpy()
    rows["stop"] = np.where(np.isnan(following), end[rows.index], following).astype(int)
    rows["status"] = np.where(np.isnan(following), status[rows.index], "alive")
    return rows.reset_index(drop=True)


def last_rows(rows):
    return rows.groupby("patient").tail(1)
