"""Tables whose rows keep rules, with those rules as an analyst would check them."""

import numpy as np
import pandas as pd
import polars as pl

from cohortsmith.model.rules.study import real_rows
from cohortsmith.rules.evaluation import broken
from tests.support.designs import prepared

BASELINE = [
    *("age_group", "age", "sex", "sexn", "height", "weight", "bmi", "site", "country"),
    *("race_a", "race_b", "race_c", "pregnancies", "nodes", "positive", "screened", "dosed"),
]
SUBJECTS = {
    "subject": "id",
    "treatments": ["arm"],
    "outcomes": ["y", "responder", "any_ae", "ae_days", "ae_grade"],
    "covariates": BASELINE,
    "modifiers": ["age_group"],
    "others": "all",
}
VISITS = {
    "subject": "id",
    "visit": "week",
    "treatments": ["arm"],
    "outcomes": ["value", "change"],
    "covariates": ["base", "events"],
    "others": "all",
}
COUNTRIES = dict(zip(range(12), ["FR", "PL", "JP"] * 4, strict=True))


def subject_table(n, seed):
    """The drug raises `y` by 1."""
    random = np.random.default_rng(seed)
    drug, age, female = (
        random.integers(2, size=n),
        random.integers(40, 90, n),
        random.random(n) < 0.5,
    )
    height, weight = random.normal(170, 9, n).round(), random.normal(76, 12, n).round(1)
    site, race, nodes = (
        random.integers(12, size=n),
        random.integers(3, size=n),
        random.integers(2, 30, n),
    )
    screened = pd.bdate_range("2020-01-01", periods=700)[random.integers(700, size=n)]
    dosed = screened + pd.to_timedelta(random.integers(1, 15, n), "D")
    stopped = random.random(n) < 0.2 + 0.3 * drug
    days = np.where(stopped, random.integers(5, 168, n), random.integers(168, 185, n))
    y = (drug + 0.03 * (age - 65) + random.normal(size=n)).round(2)
    ae_days = (random.random(n) < 0.3 + 0.2 * drug) * random.integers(1, 30, n)
    return pd.DataFrame(
        {
            "id": [f"S-{k:04}" for k in range(n)],
            "study": "T1",
            "arm": np.where(drug, "drug", "placebo"),
            "armn": 50 * drug,
            "age_group": np.where(age >= 65, ">=65", "<65"),
            "age": age,
            "sex": np.where(female, "F", "M"),
            "sexn": 1 + female,
            "height": height,
            "weight": weight,
            "bmi": (weight / (height / 100) ** 2).round(1),
            "site": [f"S{k}" for k in site],
            "country": [COUNTRIES[k] for k in site],
            **{f"race_{name}": 1 * (race == k) for k, name in enumerate("abc")},
            "pregnancies": np.where(female, random.poisson(2, n), np.nan),
            "nodes": nodes,
            "positive": random.binomial(nodes, random.random(n)),
            "screened": screened,
            "dosed": dosed,
            "ended": dosed + pd.to_timedelta(days - 1, "D"),
            "days": days,
            "total_dose": drug * days * random.integers(30, 51, n),
            "reason": np.where(
                stopped, random.choice(["adverse event", "withdrew"], n), "completed"
            ),
            "stopped": np.where(stopped, "Y", None),
            "remark": [f"seen in room {k} by the study nurse" for k in range(n)],
            "y": y,
            "responder": 1 * (y >= 1),
            "any_ae": 1 * (ae_days > 0),
            "ae_days": ae_days,
            "ae_grade": np.where(ae_days > 0, random.integers(1, 4, n), np.nan),
        }
    )


def broken_in_subjects(rows):
    day = {name: pd.to_datetime(rows[name]) for name in ("screened", "dosed", "ended")}
    holds = {
        "twin": rows.armn == 50 * (rows.arm == "drug"),
        "bins": (rows.age >= 65) == (rows.age_group == ">=65"),
        "code": rows.sexn == 1 + (rows.sex == "F"),
        "bmi": abs(rows.bmi - rows.weight / (rows.height / 100) ** 2) < 0.0501,
        "country": rows.country == rows.site.str[1:].astype(int).map(COUNTRIES),
        "one-hot": rows.race_a + rows.race_b + rows.race_c == 1,
        "skip": rows.pregnancies.isna() == (rows.sex == "M"),
        "part": rows.positive <= rows.nodes,
        "weekday": day["screened"].dt.weekday < 5,
        "dates": (day["screened"] < day["dosed"]) & (day["dosed"] <= day["ended"]),
        "duration": rows.days == (day["ended"] - day["dosed"]).dt.days + 1,
        "no dose": (rows.total_dose == 0) == (rows.arm == "placebo"),
        "flag": rows.stopped.isna() == (rows.reason == "completed"),
        "responder": rows.responder == (rows.y >= 1),
        "any": rows.any_ae == (rows.ae_days > 0),
        "grade": rows.ae_grade.isna() == (rows.any_ae == 0),
    }
    return [name for name, each in holds.items() if not each.all()]


def visit_table(n, seed):
    """The drug lowers `value` by 1 at week 12. Some drop out, and some values are missing."""
    random, parts = np.random.default_rng(seed), []
    drug, base = random.integers(2, size=n), random.normal(8, 1, n).round(1)
    start = pd.Timestamp("2021-01-01") + pd.to_timedelta(random.integers(600, size=n), "D")
    events, ever, stays = np.zeros(n, int), np.zeros(n, bool), np.ones(n, bool)
    for week in (0, 4, 8, 12):
        value = (base + bool(week) * random.normal(0, 0.5, n) - drug * week / 12).round(1)
        value = np.where((random.random(n) < 0.05) & bool(week), np.nan, value)
        events, ever = events + random.poisson(0.8, n), ever | (random.random(n) < 0.1)
        day = 7 * week + bool(week) * random.integers(-3, 4, n)
        columns = {
            "id": range(n),
            "week": week,
            "label": f"Week {week}",
            "arm": drug,
            "start": start,
            "date": start + pd.to_timedelta(day, "D"),
            "day": day + 1,
            "events": events,
            "infarct": np.where(ever, "yes", "no"),
            "base": base,
            "value": value,
            "change": (value - base).round(1) if week else np.nan,
        }
        parts.append(pd.DataFrame(columns)[stays])
        stays = stays & (random.random(n) > 0.05)
    return pd.concat(parts).sort_values(["id", "week"], ignore_index=True)


def broken_in_visits(rows):
    date, start = pd.to_datetime(rows.date), pd.to_datetime(rows.start)
    own, later = (
        rows.assign(date=date, ever=1 * (rows.infarct == "yes")).groupby("id"),
        rows.week > 0,
    )
    holds = {
        "label": rows.label == "Week " + rows.week.astype(str),
        "fixed": own.start.transform("nunique") == 1,
        "day": rows.day == (date - start).dt.days + 1,
        "dates rise": ~(own.date.diff() <= pd.Timedelta(0)),
        "never falls": ~(own.events.diff() < 0),
        "absorbing": ~(own.ever.diff() < 0),
        "baseline": later | (rows.base == rows.value),
        "change": ~(abs(rows.change - rows.value + rows.base) > 1e-6),
        "missing": rows.change.isna() == (~later | rows.value.isna()),
    }
    return [name for name, each in holds.items() if not each.all()]


def as_polars(rows):
    frame = pl.from_pandas(rows)
    return frame.with_columns(pl.col(pl.Datetime).cast(pl.Date))


def rules_of(rows, **study):
    """Found in a table with a random arm, all of whose columns are others."""
    rows = as_polars(pd.DataFrame(rows))
    arm = np.random.default_rng(len(rows)).permutation(len(rows)) % 2
    rows = rows if "arm" in rows else rows.with_columns(arm=arm)
    found = prepared(rows, {"treatments": ["arm"], "others": "all"} | study)
    real = real_rows(found.layout, found.panel)
    assert not any(
        broken(rule.test, real).any() for rule in found.layout.rules.enforced if not rule.declared
    )
    return found.layout.rules.rules
