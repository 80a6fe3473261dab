"""An invented cancer trial in five tables, with none of CDISC's names, and fits of it."""

from datetime import date

import numpy as np
import polars as pl
import pyarrow as pa
import torch

from cohortsmith.model.deriving.changes import derive_model
from cohortsmith.model.linked.drawing import ModelTables
from cohortsmith.model.sampling.tables import TableCohorts
from cohortsmith.model.storage.archive import pack, unpack
from cohortsmith.model.trial.fitting import fit_trial
from cohortsmith.model.trial.preparation import prepare_trial
from cohortsmith.model.trial.reading import Upload
from cohortsmith.settings import Settings
from cohortsmith.spec.derive import Changes
from cohortsmith.spec.queries import SampleRequest
from cohortsmith.spec.study import Study, Training
from tests.support.designs import columns_of

SCANS = {"Baseline": 0, "Cycle 2": 60, "Cycle 4": 120, "Cycle 6": 180}
SHRINKAGE = -3  # of `size` at each scan, on the drug
DEATH_RATIO, EVENT_RATIO = 0.5, 2
TERMS = {
    "Gut": ["Nausea", "Vomiting", "Diarrhoea", "Colitis"],
    "Skin": ["Rash", "Itch", "Dry skin"],
    "Blood": ["Anaemia", "Neutropenia"],
    "Genital": ["Prostatitis"],
}
SYSTEMS = {term: system for system, terms in TERMS.items() for term in terms}
TABLES = {
    "endpoints": {"dataset": "endpoints", "stacked": {"by": ["endpoint"], "value": "days"}},
    "scans": {"dataset": "scans", "visit": "scan"},
    "labs": {"dataset": "labs", "visit": "draw", "stacked": {"by": ["test"], "value": "result"}},
    "harms": {"dataset": "harms", "subject": "patient", "occurs": "day"},
}
STUDY = {
    "subject": "pid",
    "treatments": ["arm"],
    "covariates": ["age", "sex"],
    "outcomes": ["size"],
    "others": "all",
    "tables": TABLES,
}
DEATH = {"status": "OS.censored", "value": 0, "time": "OS"}


def trial(count=300, seed=0):
    random = np.random.default_rng(seed)
    on_drug, age = random.permutation(count) % 2, random.integers(40, 85, count)
    death = np.ceil(random.exponential(250, count) / DEATH_RATIO**on_drug).astype(int)
    closed = random.integers(300, 420, count)
    followed = np.minimum(death, closed)
    people = pl.DataFrame(
        {
            "pid": 1000 + 7 * np.arange(count),
            "arm": np.where(on_drug, "drug", "control"),
            "age": age,
            "sex": random.choice(["F", "M"], count),
            "entered": random.integers(0, 700, count),
            "followed": followed,
        }
    ).with_columns(entered=date(2020, 1, 1) + pl.duration(days="entered"))
    people = people.with_columns(last_seen=pl.col("entered") + pl.duration(days="followed"))
    progression = np.minimum(death, np.ceil(random.exponential(200, count)).astype(int))
    endpoints = pl.concat(
        people.select(
            "pid",
            "arm",
            endpoint=pl.lit(name),
            days=np.minimum(days, closed),
            censored=(days > closed).astype(int),
        )
        for name, days in (("OS", death), ("PFS", progression))
    )
    return {
        "people": people,
        "endpoints": endpoints,
        "scans": _scans(people, on_drug, random),
        "labs": _labs(people, random),
        "harms": _harms(people, on_drug, random),
    }


def _scans(people, on_drug, random):
    first = size = random.normal(60, 12, len(people)).round()
    scans = []
    for name, day in SCANS.items():
        if day:
            size = (size + SHRINKAGE * on_drug + random.normal(0, 3, len(people))).round()
        days = day + random.integers(-5, 6, len(people)) * bool(day)
        scans.append(
            people.with_columns(
                scan=pl.lit(name),
                taken=pl.col("entered") + pl.duration(days=pl.Series(days)),
                size=size.astype(int),
                change=(size - first).astype(int),
            ).filter(pl.col("taken") < pl.col("last_seen"))
        )
    return pl.concat(scans).select("pid", "sex", "scan", "taken", "size", "change")


def _labs(people, random):
    """Haemoglobin's range depends on sex, and ALT is not taken at the second draw."""
    male, tests = (people["sex"] == "M").to_numpy(), []
    for test, unit, mean, spread, low, high, draws in (
        ("HGB", "g/dL", 13 + male, 1.2, 12.0 + male, 16.0 + 0 * male, (0, 1, 2)),
        ("ALT", "U/L", 30, 8, 15.0 + 0 * male, 40.0 + 0 * male, (0, 2)),
    ):
        level = random.normal(mean, spread, len(people))
        for draw in draws:
            result = (level + random.normal(0, spread / 2, len(people))).round(1)
            rows = {"draw": draw, "test": test, "unit": unit, "result": result}
            rows = pl.DataFrame({"pid": people["pid"]} | rows | {"low": low, "high": high})
            tests.append(rows.filter(people["followed"] > 45 * draw))
    result, baseline = pl.col("result"), lambda name: pl.col(name).first().over("pid", "test")
    flag = pl.when(result < pl.col("low")).then(pl.lit("L")).when(result > pl.col("high"))
    return (
        pl.concat(tests)
        .with_columns(flag=flag.then(pl.lit("H")).otherwise(pl.lit("N")), base=baseline("result"))
        .with_columns(base_flag=baseline("flag"), rise=(result - pl.col("base")).round(1))
        .with_columns(shift=pl.col("base_flag") + " to " + pl.col("flag"))
        .sort("pid", "draw", maintain_order=True)
    )


def _harms(people, on_drug, random):
    """Two a year on the control arm, of which one in forty has a term of its own."""
    followed = people["followed"].to_numpy()
    rows = np.repeat(np.arange(len(people)), random.poisson(followed * EVENT_RATIO**on_drug / 182))
    terms = random.choice(list(SYSTEMS), len(rows))
    terms[(terms == "Prostatitis") & (people["sex"].to_numpy()[rows] == "F")] = "Rash"
    systems = [SYSTEMS[term] for term in terms]
    rare = (random.random(len(rows)) < 0.025) & (terms != "Prostatitis")
    return pl.DataFrame(
        {
            "record": [f"AE-{number:05}" for number in range(len(rows))],
            "patient": people["pid"].gather(rows).cast(pl.String),
            "day": random.integers(1, followed[rows] + 1),
            "term": np.where(rare, [f"Rarity {number}" for number in range(len(rows))], terms),
            "system": systems,
            "grade": random.choice([1, 2, 3], len(rows), p=[0.6, 0.3, 0.1]),
        }
    ).with_columns(severe=pl.col("grade") == 3)


def prepared(tables, study, main="people", **options):
    def upload(name):
        return Upload(f"{name}.csv", columns_of(tables[name]), tables[name].select)

    return prepare_trial(Study(**study), Training(), upload(main), upload, Settings(), **options)


def fitted(tables, study, main="people", steps=4000):
    """As it is read back from storage."""
    model, _ = fit_trial(
        prepared(tables, study, main),
        Training(max_steps=steps),
        seed=0,
        device=torch.device("cpu"),
        report=lambda *_: None,
    )
    return unpack(pack(model))


def derived(model, **changes):
    return unpack(pack(derive_model(model, Changes(**changes), None, lambda *_: None)[0]))


def sampled(model, n=2000, seed=0, **fields):
    request = SampleRequest(**{"n": n, "table": "*"} | fields)
    cohorts = TableCohorts(model, ModelTables(model), request, seed, "body").tables
    return {
        name: pl.from_arrow(pa.Table.from_batches(list(cohort.batches())))
        for name, cohort in cohorts.items()
    }


def broken_facts(tables):
    """How many rows break each thing that is true of every real one."""
    people, c = tables["people"], pl.col

    def beside(name, key="pid"):
        own = tables[name].with_columns(pid=c(key).cast(people["pid"].dtype))
        return own.join(people, "pid", "left", suffix="_own")

    def first(name, *by):
        return c(name).first().over("pid", *by)

    def differ(one, other):
        return ((one - other).abs() > 1e-6) | (one.is_null() != other.is_null())

    ends = tables["endpoints"].pivot("endpoint", index="pid", values="days").join(people, "pid")
    flag = pl.when(c("result") < c("low")).then(pl.lit("L")).when(c("result") > c("high"))
    facts = {
        "last seen": (people, (c("last_seen") - c("entered")).dt.total_days() != c("followed")),
        "endpoints": (ends, (c("PFS") > c("OS")) | ((c("OS") - c("followed")).abs() > 0.5)),
        "arm": (beside("endpoints"), c("arm").ne_missing(c("arm_own"))),
        "sex": (beside("scans"), c("sex").ne_missing(c("sex_own"))),
        "scan dates": (
            beside("scans"),
            ~(c("taken") >= c("entered")) | (c("taken") > c("last_seen")),
        ),
        "change": (tables["scans"], differ(c("change"), c("size") - first("size"))),
        "base": (tables["labs"], differ(c("base"), first("result", "test"))),
        "rise": (tables["labs"], differ(c("rise"), c("result") - c("base"))),
        "flag": (
            tables["labs"],
            c("flag").ne_missing(flag.then(pl.lit("H")).otherwise(pl.lit("N"))),
        ),
        "shift": (
            tables["labs"],
            c("shift").ne_missing(first("flag", "test") + " to " + c("flag")),
        ),
        "range": (beside("labs").filter(test="HGB"), c("low") != 12 + (c("sex") == "M")),
        "unit": (tables["labs"], (c("test") == "HGB") != (c("unit") == "g/dL")),
        "draws": (tables["labs"], (c("test") == "ALT") & (c("draw") == 1)),
        "at risk": (
            beside("harms", "patient"),
            ~c("day").is_between(1, c("followed")).fill_null(False),
        ),
        "men": (beside("harms", "patient"), (c("term") == "Prostatitis") & (c("sex") == "F")),
        "systems": (tables["harms"], c("system").n_unique().over("term") > 1),
        "severe": (tables["harms"], c("severe") != (c("grade") == 3)),
        "records": (tables["harms"], c("record").is_duplicated()),
    }
    counts = {name: rows.filter(wrong).height for name, (rows, wrong) in facts.items()}
    return {name: count for name, count in counts.items() if count}
