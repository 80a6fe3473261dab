"""A cohort keeps what predicts its outcomes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

from bench import local, small_trials, trajectories
from bench.public_trials import TRIALS
from bench.regressions import coefficients
from cohortsmith.spec.study import Study
from tests.support import studies
from tests.support.deriving import derive


def gaps(rows, cohort, study):
    real, errors = coefficients(rows, study)
    return ((coefficients(cohort, study)[0] - real) / errors).abs()


def test_a_served_cohort_and_one_with_a_chosen_effect_keep_the_coefficients(api):
    rows, study = small_trials.simulate("binary", 150, seed=0)
    ref = api.fit(rows, "prognostic", study.model_dump(), training=studies.BRIEF)
    assert gaps(rows, api.rows(ref, n=30_000), study).mean() < 0.35
    chosen = derive(
        api, ref, "prognostic-null", margin={"y": {"measure": "odds_ratio", "value": 1}}
    )
    assert gaps(rows, api.rows(chosen, n=30_000), study).drop("x").mean() < 0.35


@pytest.mark.slow
@pytest.mark.parametrize("name", ["birthwt", "indo_rct", "veteran"])
def test_a_real_trials_regression_is_found_again(name):
    rows, study = TRIALS[name]()
    cohort = local.sample(local.fit(pl.from_pandas(rows), study, 0), 0, n=20_000).to_pandas()
    assert gaps(rows, cohort, study).mean() < 0.35


def test_the_outcome_of_a_subject_alone_in_a_level_is_not_replayed():
    rows = studies.tiny(200).assign(site=["lone", *["a"] * 99, *["b"] * 100])
    rows.loc[0, "y"] = rows.y.max()
    study = Study(treatments=["x"], outcomes=["y"], covariates=["z", "site"])
    model = local.fit(pl.from_pandas(rows), study, 0, **studies.BRIEF)
    cohort = local.sample(model, 0, n=40_000).to_pandas()
    real, made = (smf.ols("y ~ x + z + site", each).fit().params for each in (rows, cohort))
    assert made["site[T.lone]"] < real["site[T.lone]"] / 2


@pytest.mark.parametrize("role", ["outcomes", pytest.param("covariates", marks=pytest.mark.slow)])
def test_values_are_carried_forward_at_the_visit_where_they_were(role):
    random, n, parts = np.random.default_rng(0), 300, []
    x, value = np.arange(n) % 2, random.normal(size=n)
    for visit in (1, 2, 3):
        fresh = (0.7 * value + x + random.normal(size=n)).round(2)
        value = np.where((visit == 2) & (random.random(n) < 0.4), value, fresh)
        other = random.normal(size=n).round(2)
        parts.append(pd.DataFrame({"id": range(n), "t": visit, "x": x, "v": value, "w": other}))
    rows = pd.concat(parts)
    roles = {"outcomes": ["v"]} if role == "outcomes" else {"outcomes": ["w"], "covariates": ["v"]}
    study = Study(subject="id", visit="t", treatments=["x"], early_treatments=["x"], **roles)
    model = local.fit(pl.from_pandas(rows), study, 0, **studies.BRIEF)
    cohort = local.sample(model, 0, n=20_000, do={"x": 1}).to_pandas()
    real, made = (each.pivot(index="id", columns="t", values="v") for each in (rows, cohort))
    assert (made[2] == made[1]).mean() == pytest.approx((real[2] == real[1]).mean(), abs=0.05)
    assert (made[3] == made[2]).mean() < 0.02
    assert made.mean().to_numpy() == pytest.approx(real[x == 1].mean().to_numpy(), abs=0.1)
    if role == "outcomes":
        reported = [margin.mean for margin in local.margins(model, do=[{"x": 1}])]
        assert made.mean().to_numpy() == pytest.approx(reported, abs=4 * 1.3 / 20_000**0.5)


@pytest.mark.slow
def test_boosted_trees_hardly_tell_liver_tests_trajectories_from_real_ones():
    assert trajectories.compare("outcomes", seed=0).auc <= 0.6
