"""The report's regressions, against statsmodels and lifelines."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter

from bench import local
from cohortsmith.analysis.report import estimation
from cohortsmith.analysis.report.page import render
from cohortsmith.analysis.report.regressions import compare_regressions
from cohortsmith.analysis.report.schema import Report
from cohortsmith.analysis.report.subjects import real_subjects
from cohortsmith.spec.study import Study
from tests.support.designs import PLAIN, cluster_trial, delayed_entry, prepared
from tests.support.server import body

HOSTILE = '"><script>alert(1)</script>'
ROWS = cluster_trial(20, 10, seed=0).with_columns(
    pl.Series(HOSTILE, ["only-two"] * 2 + ["a", HOSTILE] * 99), sick=1 * (pl.col("y") > 2)
)
STUDY = PLAIN | {"covariates": ["z", HOSTILE]}


@pytest.fixture(scope="module")
def model():
    return local.fit(ROWS, Study(**STUDY), 0, max_steps=60)


@pytest.fixture(scope="module")
def real(model):
    return real_subjects(model.layout, prepared(ROWS, STUDY).panel)


@pytest.mark.parametrize("clusters", [None, np.arange(200) // 10])
def test_linear_and_logistic_fits_are_those_of_statsmodels(clusters):
    terms, y = ROWS["x", "z"].to_numpy(), ROWS["y"].to_numpy()
    kind = {} if clusters is None else {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    for ours, theirs, response in (
        (estimation.linear, sm.OLS, y),
        (estimation.logistic, sm.Logit, 1.0 * (y > 0)),
    ):
        found = ours(terms - terms.mean(0), response, clusters)
        expected = theirs(response, sm.add_constant(terms)).fit(disp=False, **kind)
        assert found.coefficients == pytest.approx(expected.params[1:], rel=1e-5)
        # With clusters, statsmodels also scales the variance by (n - 1) / (n - 3).
        assert found.errors == pytest.approx(expected.bse[1:], rel=0.006 if kind else 1e-5)


def test_a_cox_fit_with_ties_and_late_entry_is_that_of_lifelines():
    rows = delayed_entry(400, 0).with_columns(pl.col("entry").floor(), pl.col("exit").ceil())
    terms, ends = rows["x", "z"].to_numpy(), rows["entry", "exit"].to_numpy().T
    found = estimation.cox(terms - terms.mean(0), *ends, rows["dead"].to_numpy() > 0, None)
    expected = CoxPHFitter().fit(rows.drop("id").to_pandas(), "exit", "dead", entry_col="entry")
    assert found.coefficients == pytest.approx(expected.params_.to_numpy(), rel=1e-4)
    assert found.errors == pytest.approx(expected.standard_errors_.to_numpy(), rel=1e-4)


def test_a_clustered_cox_fit_is_that_of_lifelines():
    random, clusters = np.random.default_rng(0), np.arange(200) // 10
    terms, end = ROWS["x", "z"].to_numpy(), np.exp(ROWS["y"].to_numpy() + random.random(200))
    had_event = random.random(200) < 0.7
    found = estimation.cox(terms - terms.mean(0), 0 * end, end, had_event, clusters)
    rows = ROWS.select("x", "z", end=end, had_event=had_event, clinic=clusters).to_pandas()
    expected = CoxPHFitter().fit(rows, "end", "had_event", cluster_col="clinic").standard_errors_
    assert found.errors == pytest.approx(expected.to_numpy() * np.sqrt(20 / 19), rel=1e-4)


def test_the_score_tells_a_faithful_cohort_from_one_with_other_slopes(model, real):
    (score,) = compare_regressions(model, real).scores
    assert score.verdict == "good"
    assert score.real == pytest.approx(0.08, abs=0.01)
    steeper = replace(real, values=real.values | {"y": real.values["y"] + real.values["z"] / 4})
    (score,) = compare_regressions(model, steeper).scores
    assert score.verdict == "flagged"
    assert score.reading.endswith("for 'z' on 'y'.")


def test_under_ten_subjects_a_term_there_is_no_regression(model, real):
    found = compare_regressions(model, real.take(slice(2, 21)))
    assert (found.regressions, found.scores) == ([], [])
    assert "19 subjects" in found.omitted[0].detail


def test_a_report_stored_without_regressions_renders():
    stored = {"model": "old@1", "dataset": None, "changed": [], "warnings": [], "effects": []}
    page = render(Report.model_validate(stored | {"dose_response": [], "calibration": []}))
    assert "old@1" in page
    assert "Regressions" not in page


@pytest.mark.slow
def test_the_forest_plot_on_the_server(api):
    study = STUDY | {"outcomes": ["y", "sick"]}
    ref = api.fit(ROWS.to_pandas(), "forest", study, training={"max_steps": 20})
    report = body(api.get(f"/v1/models/{ref}/report"))
    (regression,), (omission,) = report["regressions"], report["omitted"]
    assert "no regression of 'sick'" in omission["detail"]
    terms = ROWS.select("x", "z", pl.col(HOSTILE) == "a").to_numpy().astype(float)
    expected = sm.OLS(ROWS["y"].to_numpy(), sm.add_constant(terms)).fit()
    found = [each["interval"] for each in regression["coefficients"]]
    assert np.array(found) == pytest.approx(expected.conf_int()[1:])
    assert "only-two" not in json.dumps(report)
    page = api.get(f"/v1/models/{ref}/report", params={"format": "html"}).text
    assert page.count('class="estimate"') == 3
    assert "<script" not in page
