"""Measurements before treatment are adjusted for, and nothing moves them."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
import torch

from bench import local
from cohortsmith.analysis.power.design import check_trial
from cohortsmith.analysis.power.simulation import simulate_power
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.model.deriving.population import fit_population, read_population
from cohortsmith.model.storage.archive import pack, unpack
from cohortsmith.spec.power import PowerRequest
from cohortsmith.spec.study import Study
from tests.support.studies import BRIEF
from tests.visits.baselines import STUDY, columns_of, derive, trial, wide

WEEK, ID = pl.col("week"), pl.col("id")
ARMS = {"drug": {"arm": 1}, "control": {"arm": 0}}
# A fifth are not screened, and a tenth have a blank score at baseline.
ROWS = (
    trial(400, 0, weeks=(-2, 0, 4, 8))
    .filter((WEEK > -2) | (ID % 5 > 0))
    .with_columns(score=pl.when((WEEK != 0) | (ID % 10 != 1)).then("score"))
)


@pytest.fixture(scope="module")
def model():
    study = Study(**STUDY | {"covariates": ["age", "marker"]})
    return unpack(pack(local.fit(ROWS, study, 0, **BRIEF)))


def before(model, **request):
    return local.sample(model, 0, n=500, **request).filter(WEEK <= 0).drop("arm")


def test_the_effect_is_0_before_treatment_and_then_that_of_ancova():
    rows = trial(200, 0, weeks=(0, 8))
    first, last = local.effects(local.fit(rows, Study(**STUDY), 0))
    ancova = smf.ols("y8 ~ arm + y0 + age", wide(rows)).fit()
    assert (first.estimate, first.interval, first.mc_error) == (0, (0, 0), 0)
    assert last.estimate == pytest.approx(ancova.params["arm"], abs=0.5 * ancova.bse["arm"])
    assert np.ptp(last.interval) == pytest.approx(np.ptp(ancova.conf_int().loc["arm"]), rel=0.25)


def test_every_arm_has_the_same_rows_before_treatment(model):
    assert before(model, do={"arm": 0}).equals(before(model, do={"arm": [1, 1, 1, 1]}))
    rows = before(model, potential_outcomes=ARMS, extras=["conditional_means"])
    for name in ("score_drug", "score_control", "score_drug_mean"):
        assert rows[name].equals(rows["score"])


def test_samples_keep_the_layout_and_bear_out_the_margin(model):
    rows = local.sample(model, 0, n=20_000)
    assert rows.columns == ROWS.columns
    screened, baseline = rows.filter(WEEK == -2), rows.filter(WEEK == 0)
    assert screened.height / 20_000 == pytest.approx(0.8, abs=0.03)
    assert (baseline.height, baseline["marker"].null_count()) == (20_000, 0)
    assert baseline["score"].null_count() / 20_000 == pytest.approx(0.1, abs=0.01)
    correlations = [wide(each)[["y-2", "y0", "y4"]].corr().to_numpy() for each in (rows, ROWS)]
    assert correlations[0] == pytest.approx(correlations[1], abs=0.06)

    margin, _ = local.margins(model, times=[0], quantiles=[0.9])
    real = ROWS.filter(WEEK == 0)["score"].drop_nulls()
    assert margin.mean == pytest.approx(baseline["score"].mean(), abs=0.1)
    assert margin.quantiles["0.9"] == pytest.approx(baseline["score"].quantile(0.9), abs=0.2)
    assert np.ptp(margin.interval) == pytest.approx(3.92 * real.std() / len(real) ** 0.5, rel=0.15)


def test_given_and_rules_read_the_baseline(model):
    rows = local.sample(model, 0, n=300, given="score > 24 and marker < 7").filter(WEEK == 0)
    assert rows["score"].min() > 24
    assert rows["marker"].max() < 7
    assert [e.time for e in local.effects(model, given="missing(score)")] == [-2, 4, 8]
    rule = {"arm": {"rule": "lag(score, 1) > 20"}}
    rows = local.sample(model, 0, n=300, do=rule).filter(WEEK == 0).drop_nulls("score")
    assert (rows["arm"] == (rows["score"] > 20)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("margin", "effect"),
    [
        ({"measure": "difference", "value": 3}, 3),
        ({"family": "bernoulli", "p": "0.2 + 0.3 * arm"}, 0.3),
    ],
)
def test_no_chosen_margin_moves_the_baseline(model, margin, effect):
    derived = derive(model, margin={"score": margin})
    estimates = [each.estimate for each in local.effects(derived)]
    assert estimates[:2] == [0, 0]
    assert estimates[2:] == pytest.approx([effect] * 2, rel=0.02)
    assert before(derived, do={"arm": 1}).equals(before(model))


@pytest.mark.slow
def test_the_baseline_modifies_the_effect():
    model = local.fit(trial(600, 0), Study(**STUDY, modifiers=["score"]), 0)
    for value in (16, 24):
        (effect,) = local.effects(model, at={"score": value}, times=[8])
        assert effect.estimate == pytest.approx(-2 - 0.3 * (value - 20), abs=0.6)
    assert set(before(model, at={"score": 24})["score"]) == {24}
    margin = {"family": "normal", "mean": "score - 0.5 * arm * (score - 20)", "sd": 1}
    rows = wide(local.sample(derive(model, margin={"score": margin}), 0, n=2000, do={"arm": 1}))
    assert smf.ols("y8 ~ y0", rows).fit().params["y0"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("at_baseline", [0.0, None])
def test_a_change_from_baseline(at_baseline):
    rows = trial(200, 0).with_columns(base=pl.col("score").first().over("id"))
    change = pl.when(WEEK > 0).then(pl.col("score") - pl.col("base")).otherwise(at_baseline)
    rows = rows.with_columns(score=change)
    model = local.fit(rows, Study(**STUDY | {"covariates": ["base"]}), 0, **BRIEF)
    assert set(before(model)["score"]) == {at_baseline}
    ancova = smf.ols("score ~ arm + base", rows.filter(WEEK == 8).to_pandas()).fit()
    *_, last = local.effects(model)
    assert last.estimate == pytest.approx(ancova.params["arm"], abs=0.5 * ancova.bse["arm"])


@pytest.mark.slow
def test_power_adjusts_for_the_baseline_and_does_not_average_it_in(model):
    def power(**fields):
        request = PowerRequest(n=[60], replicates=300, **fields)
        return simulate_power(model, "m", check_trial(model, request, 10**6), lambda *_: None)

    adjusted = power(analysis="adjusted", covariates=["score"])
    rows = wide(local.sample(model, 1, n=60 * 300))
    trials = (each for _, each in rows.groupby(np.arange(len(rows)) // 60))
    found = [
        smf.ols("y8 ~ arm + y0", each.fillna(rows.y0.mean())).fit().pvalues["arm"] < 0.05
        for each in trials
    ]
    assert adjusted.power[0].power == pytest.approx(np.mean(found), abs=0.1)
    assert adjusted.power[0].power > power().power[0].power + 0.2
    assert power(analysis="adjusted").covariates == ["age", "marker", "score"]
    assert power(summary="mean", time=4).power == power(time=4).power


@pytest.mark.parametrize("layout", ["visits", "one row", "no scores"])
def test_a_new_population_brings_its_baseline_or_has_it_drawn(model, layout):
    rows = trial(300, 1).with_columns(pl.col("age") + 8, pl.col("score") + 3)
    if layout != "visits":
        rows = rows.filter(WEEK == 0).select("age", *["score"] * (layout == "one row"))
    table = read_population(model, columns_of(rows), rows.select)
    scores = table.values[:, table.layout.covariates.index("score at week 0")]
    # Eight years add 1 to the score.
    assert np.nanmean(scores) == pytest.approx(21 if layout == "no scores" else 23, abs=0.9)


@pytest.mark.slow
def test_a_new_population_s_baseline_is_in_the_rows(model):
    rows = trial(300, 1).with_columns(pl.col("score") + 3)
    table = read_population(model, columns_of(rows), rows.select)
    session = Session(torch.Generator().manual_seed(0), torch.device("cpu"), 20, lambda _: None)
    derived = derive(model, fit_population(table, 0, session), population={"dataset": "ds"})
    made, real = (each.filter(WEEK == 0) for each in (local.sample(derived, 0, n=2000), rows))
    assert made["score"].mean() == pytest.approx(real["score"].mean(), abs=0.3)


@pytest.mark.slow
def test_a_baseline_is_carried_forward_as_often_as_in_the_data():
    names = pl.col("score", "marker")
    kept = pl.when((WEEK == 4) & (ID % 4 == 0)).then(names.first().over("id")).otherwise(names)
    study = Study(**STUDY | {"covariates": ["marker"]})
    model = local.fit(trial(400, 0).with_columns(kept), study, 0, **BRIEF)
    rows = local.sample(model, 0, n=4000).filter(WEEK < 8)
    same = rows.select(names == names.shift()).filter(rows["week"] == 4)
    assert same.mean().row(0) == pytest.approx((0.25, 0.25), abs=0.04)
