"""Simulated studies. Each can be run under an intervention, which gives its truth."""

import numpy as np
import pandas as pd
from scipy.special import expit

SEVERITIES = ["none", "mild", "moderate", "severe"]

NHEFS = {
    "treatments": ["qsmk"],
    "outcomes": ["wt82_71"],
    "covariates": [
        "sex",
        "race",
        "age",
        "education",
        "smokeintensity",
        "smokeyrs",
        "exercise",
        "active",
        "wt71",
    ],
}
CLINIC = {
    "subject": "patient",
    "treatments": ["arm"],
    "outcomes": ["change", "cured", "severity", "visits", "cost"],
    "covariates": [
        "age",
        "sex",
        "weight",
        "packs",
        "site",
        "dose_mg",
        "enrolled",
        "country",
        "note",
    ],
    "modifiers": ["sex", "age"],
}


def clinic(n, seed, arm=None):
    """Three confounded arms, one outcome of each kind, and every awkward kind of covariate."""
    random = np.random.default_rng(seed)
    male = random.random(n) < 0.4
    age = np.clip(random.normal(52 + 8 * male, 11), 18, 90).round()
    old = (age - 55) / 11
    weight = np.exp(random.normal(4.2 + 0.15 * male, 0.16)).round(1)
    heavy = (np.log(weight) - 4.26) / 0.18
    packs = np.where(random.random(n) < 0.6, 0, random.gamma(2, 8, n).round(2))
    unweighed = random.random(n) < expit(-2.2 + old)
    frail = 0.6 * old + 0.7 * np.where(unweighed, 0, heavy) + 0.6 * (packs > 0)
    chosen = (np.outer(frail, [0, 0.5, 1.0]) + random.gumbel(size=(n, 3))).argmax(1)
    level = chosen if arm is None else np.full(n, ["placebo", "low", "high"].index(arm))
    shared = random.normal(size=n)
    change = 2 * frail - level * (1 + male) + 1.2 * shared + random.normal(size=n)
    severity = np.digitize(
        frail - 0.5 * level + 0.7 * shared + 0.7 * random.normal(size=n), [-1, 0, 1]
    )
    cost = np.exp(6 + 0.4 * frail + 0.2 * level + 0.7 * random.normal(size=n)).round(2)
    unseen = (random.random(n) < expit(-2.2 + frail)) & (arm is None)
    return pd.DataFrame(
        {
            "patient": [f"P{k:05d}" for k in range(n)],
            "age": age.astype(int),
            "sex": np.where(male, "M", "F"),
            "weight": np.where(unweighed, np.nan, weight),
            "packs": packs,
            "site": random.choice(
                ["=1+1", "<script>", "north", "rare"], n, p=[0.3, 0.3, 0.39, 0.01]
            ),
            "dose_mg": 5 * random.integers(2, 40, n),
            "enrolled": (np.datetime64("2020-01-01") + random.integers(0, 700, n)).astype(str),
            "country": "NZ",
            "note": np.nan,
            "unused": random.random(n),
            "arm": np.array(["placebo", "low", "high"])[level],
            "change": np.where(unseen, np.nan, change.round(2)),
            "cured": np.where(random.random(n) < expit(-0.5 - frail + 0.6 * level), "yes", "no"),
            "severity": np.array(SEVERITIES)[severity],
            "visits": random.poisson(np.exp(1 + 0.4 * frail - 0.2 * level)),
            "cost": np.where(random.random(n) < expit(-0.5 - frail), 0, cost),
        }
    )


def as_numbers(rows):
    """The clinic's outcomes on the scales that margins use."""
    severity = rows["severity"].map({level: k + 1 for k, level in enumerate(SEVERITIES)})
    return rows.assign(cured=(rows["cured"] == "yes").astype(float), severity=severity)


COMBINATION = {
    "treatments": ["dose", "diet"],
    "outcomes": ["y", "relapse"],
    "covariates": ["z1", "z2"],
}


def combination(n, seed, dose=None, diet=None):
    """A dose and a binary treatment at once. E y = sin(dose) + dose * (1 + diet) / 2."""
    random = np.random.default_rng(seed)
    z1, z2 = random.normal(size=(2, n)).round(3)
    dose = (
        (4 * expit(0.7 * z1 + 1.4 * random.normal(size=n))).round(2)
        if dose is None
        else np.full(n, dose)
    )
    diet = random.random(n) < expit(z2 + 0.3 * (dose - 2)) if diet is None else np.full(n, diet)
    y = np.sin(dose) + dose * (1 + diet) / 2 + z1 + 0.5 * z2 + 0.5 * random.normal(size=n)
    relapse = random.random(n) < expit(z1 - 0.4 * dose)
    columns = {
        "z1": z1,
        "z2": z2,
        "dose": dose,
        "diet": diet,
        "y": y,
        "relapse": relapse.astype(int),
    }
    return pd.DataFrame(columns)


TINY = {"treatments": ["x"], "outcomes": ["y"], "covariates": ["z"]}
BRIEF = {"max_steps": 20}


def tiny(n=30, seed=0):
    """A randomised trial with an effect of 1."""
    random = np.random.default_rng(seed)
    x, z = np.arange(n) % 2, random.normal(size=n)
    return pd.DataFrame({"z": z.round(2), "x": x, "y": (x + z + random.normal(size=n)).round(2)})
