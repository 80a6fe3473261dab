"""The studies on which private fits are measured, with domains as loose as a custodian's."""

from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np
import polars as pl

from bench import local
from cohortsmith.frengression import runtime
from cohortsmith.model.field import Numbers
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.private.declaration import declare_study
from cohortsmith.model.private.fitting import fit_private_model
from cohortsmith.privacy.mechanisms import Mechanisms
from cohortsmith.settings import Settings
from cohortsmith.spec.privacy import PrivacyRequest
from cohortsmith.spec.study import Study, Training
from cohortsmith.tables.columns import describe_table
from cohortsmith.tables.options import Source, Table

DELTA = 1e-6
_FLAG = {"levels": [0, 1]}


@dataclass(frozen=True)
class Case:
    """`truth` is of the last entries of the default effects."""

    rows: pl.DataFrame
    study: Study
    domain: dict[str, Any]
    truth: Numbers

    def errors(self, model: FittedModel) -> Numbers:
        estimates = [effect.estimate for effect in local.effects(model)]
        return np.asarray(estimates[-len(self.truth) :] - self.truth, np.float64)

    def fit(self, epsilon: float, generator: str, seed: int) -> FittedModel:
        """As a worker does it, on one thread."""
        runtime.configure(threads=1)
        privacy = PrivacyRequest.model_validate(
            {"epsilon": epsilon, "delta": DELTA, "generator": generator, "domain": self.domain}
        )
        settings = Settings()
        columns = describe_table(Table(self.rows, Source(format="parquet")), settings.max_levels)
        return fit_private_model(
            declare_study(self.study, Training(), privacy, columns, settings),
            self.rows.select,
            Mechanisms(epsilon, DELTA),
            seed=seed,
            report=lambda stage, done: None,
        )


def _between(low: float, high: float, **rest: Any) -> dict[str, Any]:
    return {"min": low, "max": high} | rest


def simulated(name: str, subjects: int, seed: int, **parameters: Any) -> Case:
    """For a scenario whose columns are 0 or 1, or else mostly within -10 and 10."""
    scenario = local.scenario(name, **parameters)
    study, fields = scenario.study(), scenario.layout().fields
    domain = {
        field.name: (_FLAG if field.levels else _between(-10, 10))
        | {"varies": field.name in scenario.layout().repeated}
        for field in fields
        if field.role not in ("subject", "visit")
    }
    study = study.model_copy(update={"visits": study.visit and scenario.layout().schedule})
    truth = np.array([scenario.truth()[-1].estimate])
    return Case(local.sample(scenario, seed, n=subjects), study, domain, truth)


def weak_overlap(seed: int) -> Case:
    return simulated("weak-overlap", 5000, seed, beta=0)


def actg(seed: int) -> Case:
    """The truth is taken to be each arm's effect in a linear regression on all covariates."""
    whole = {"type": "integer"}
    flags = "hemo homo drugs oprior z30 race gender str2 symptom"
    domain = dict.fromkeys(flags.split(), _FLAG) | {
        "age": _between(12, 90, **whole),
        "wtkg": _between(25, 200, decimals=1),
        "karnof": {"levels": [70, 80, 90, 100], "type": "ordinal"},
        "preanti": _between(0, 3650, **whole),
        "strat": {"levels": [1, 2, 3]},
        "cd40": _between(0, 2000, **whole),
        "cd80": _between(0, 8000, **whole),
    }
    covariates = list(domain)
    domain |= {"arms": {"levels": [0, 1, 2, 3]}, "cd420": _between(0, 2000, **whole)}
    csv = (files("lifelines") / "datasets" / "ACTG175.csv").read_bytes()
    rows = pl.read_csv(csv, columns=list(domain), infer_schema_length=None)
    study = Study(treatments=["arms"], outcomes=["cd420"], covariates=covariates)
    return Case(rows, study, domain, adjusted_effects(rows, study))


def adjusted_effects(rows: pl.DataFrame, study: Study) -> Numbers:
    """Of each arm against the first, by a linear regression on all covariates."""
    treatment = rows[study.treatments[0]].to_numpy()
    arms = treatment[:, None] == np.unique(treatment)
    design = np.hstack([arms, rows.select(study.covariates).to_numpy()])
    means = np.linalg.lstsq(design, rows[study.outcomes[0]].to_numpy())[0][: arms.shape[1]]
    return np.asarray(means[1:] - means[0])


def cardio(seed: int) -> Case:
    scenario, flags = local.scenario("cardio-trial"), "never_smoked carotid_stenosis nephropathy"
    fixed = dict.fromkeys(flags.split(), _FLAG) | {
        "arm": {"levels": ["placebo", "drug"]},
        "sex": {"levels": ["F", "M"]},
        "age": _between(18, 100, type="integer"),
        "diabetes_years": _between(0, 80, decimals=1),
        "hdl": _between(0, 5, decimals=2),
        "ldl": _between(0, 12, decimals=2),
        "cholesterol": _between(0, 15, decimals=2),
        "triglycerides": _between(0, 20, decimals=2),
        "creatinine": _between(10, 600, decimals=0),
    }
    marker = {"decimals": 1, "nullable": True}
    domain = {name: each | {"varies": False} for name, each in fixed.items()} | {
        "hba1c": _between(3, 20, **marker),
        "bmi": _between(10, 80, **marker),
        "egfr": _between(0, 250, **marker),
        "mace": _FLAG,
        "months_followed": _between(0, 60, decimals=1),
    }
    study = scenario.study().model_copy(update={"visits": scenario.layout().schedule})
    truth = np.array([scenario.truth()[-1].estimate])
    return Case(local.sample(scenario, seed, n=9340), study, domain, truth)
