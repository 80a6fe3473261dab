"""Every streamed row keeps the rules, and the effects stay true of the rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import ks_2samp

from tests.support import studies
from tests.support.deriving import derive
from tests.support.ruled import (
    SUBJECTS,
    VISITS,
    broken_in_subjects,
    broken_in_visits,
    subject_table,
    visit_table,
)
from tests.support.server import body, problem

REAL, FOLLOWED = subject_table(600, 0), visit_table(300, 0)
ARMS = {"treated": {"arm": "drug"}, "control": {"arm": "placebo"}}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def whole(api):
    return api.fit(REAL, "whole", SUBJECTS)


@pytest.fixture(scope="module")
def followed_whole(api):
    return api.fit(FOLLOWED, "followed-whole", VISITS)


def version(api, ref):
    return body(api.get(f"/v1/models/{ref}"))


def score_of(api, ref):
    assert "<h2>Scores" in api.get(f"/v1/models/{ref}/report?format=html").text
    report = body(api.get(f"/v1/models/{ref}/report"))
    return next(each for each in report["scores"] if each["name"] == "broken_rules"), report


def test_a_whole_table_needs_no_outcome(api):
    study = {"subject": "id", "treatments": ["arm"], "covariates": ["age"], "others": "all"}
    ref = api.fit(REAL[:300], "no-outcome", study, training={"max_steps": 20})
    rows = api.rows(ref, n=3000)
    assert list(rows) == list(REAL)
    assert broken_in_subjects(rows) == []
    assert rows.remark.isna().all()
    assert not set(rows.id) & set(REAL.id)
    rules = {rule["text"]: rule for rule in version(api, ref)["rules"]}
    formula = rules["bmi is 10000 * weight / height ** 2, rounded to 0.1."]
    assert (formula["kind"], formula["kept"], formula["declared"]) == ("formula", True, False)
    assert "no outcome" in problem(api.get(f"/v1/models/{ref}/effects"), 422)["detail"]


@slow
@pytest.mark.parametrize(
    "asked",
    [
        {"n": 100_000},
        {"do": {"arm": "placebo"}},
        {"given": "bmi > 30 and country == 'JP'"},
        {"at": {"age_group": ">=65"}, "do": {"arm": "drug"}},
    ],
)
def test_no_row_is_impossible(api, whole, asked):
    assert all(rule["kept"] for rule in version(api, whole)["rules"])
    assert broken_in_subjects(api.rows(whole, **{"n": 20_000} | asked)) == []


@slow
def test_others_follow_the_arm_and_nothing_piles_on_a_bound(api, whole):
    rows = api.rows(whole, n=20_000)
    for arm, own in rows.groupby("arm", observed=True):
        real = REAL[REAL.arm == arm].stopped.notna().mean()
        assert own.stopped.notna().mean() == pytest.approx(real, abs=0.06)
    gaps = [(pd.to_datetime(t.dosed) - pd.to_datetime(t.screened)).dt.days for t in (rows, REAL)]
    assert ks_2samp(*gaps).statistic < 0.05
    ties = [(each.positive == each.nodes).mean() for each in (rows, REAL)]
    assert ties[0] < ties[1] + 0.03
    for name in ("bmi", "days", "positive"):
        assert ks_2samp(rows[name], REAL[name]).statistic < 0.07


@slow
def test_computed_outcomes_have_true_margins_and_potential_outcomes(api, whole):
    rows = api.rows(whole, n=200_000, potential_outcomes=ARMS)
    assert (rows.responder_treated == (rows.y_treated >= 1)).all()
    assert (rows.ae_grade_control.isna() == (rows.any_ae_control == 0)).all()
    for effect in api.effects(whole):
        treated, control = (rows[f"{effect['outcome']}_{arm}"] for arm in ARMS)
        error = np.hypot(treated.sem(), control.sem()) + effect["mc_error"]
        assert effect["estimate"] == pytest.approx(treated.mean() - control.mean(), abs=4 * error)
    (effect,) = api.effects(whole, outcomes=["responder"])
    truth = subject_table(100_000, 1).groupby("arm").responder.mean()
    assert effect["interval"][0] < truth["drug"] - truth["placebo"] < effect["interval"][1]
    means = api.rows(whole, n=8000, potential_outcomes=ARMS, extras=["conditional_means"])
    for name in ("responder_treated", "ae_grade_treated"):
        assert (means[name] - means[f"{name}_mean"]).mean() == pytest.approx(0, abs=0.04)


@slow
def test_a_chosen_margin_flows_into_computed_columns(api, whole):
    ref = derive(api, whole, margin={"y": {"measure": "difference", "value": -1}})
    rows = api.rows(ref, n=100_000, potential_outcomes=ARMS)
    assert broken_in_subjects(rows) == []
    assert (rows.y_treated - rows.y_control).mean() == pytest.approx(-1, abs=0.02)
    (effect,) = api.effects(ref, outcomes=["responder"])
    sampled = (rows.responder_treated - rows.responder_control).mean()
    assert (effect["estimate"], effect["interval"]) == (pytest.approx(sampled, abs=0.006), None)


@slow
def test_a_found_rule_gives_way_to_a_chosen_margin_and_says_so(api, whole):
    ref = derive(api, whole, margin={"responder": {"family": "bernoulli", "p": 0.9}})
    derived = version(api, ref)
    (rule,) = (each for each in derived["rules"] if not each["kept"])
    assert "margin chosen for 'responder'" in rule["reason"]
    assert "rule_gave_way" in {warning["code"] for warning in derived["warnings"]}
    rows = api.rows(ref, n=20_000)
    assert broken_in_subjects(rows) == ["responder"]
    assert rows.responder.mean() == pytest.approx(0.9, abs=0.01)


@slow
def test_a_new_population_and_an_archive_keep_the_rules(api, whole):
    other = subject_table(600, 1).query("age > 60")
    ref = derive(api, whole, population={"dataset": api.upload(other)["id"]})
    rows = api.rows(ref, n=20_000)
    assert (broken_in_subjects(rows), rows.age.min() > 55) == ([], True)
    archive = api.get(f"/v1/models/{ref}/archive").content
    copy = body(api.post("/v1/models/whole-copy/versions", content=archive), 201)
    assert copy["rules"] == version(api, ref)["rules"]
    pd.testing.assert_frame_equal(api.rows("whole-copy", n=20_000), rows)


@slow
def test_rules_over_visits(api, followed_whole):
    assert all(rule["kept"] for rule in version(api, followed_whole)["rules"])
    for asked in ({"n": 30_000}, {"n": 5000, "do": {"arm": 1}, "given": "base > 8"}):
        rows = api.rows(followed_whole, **asked)
        assert (list(rows), broken_in_visits(rows)) == (list(FOLLOWED), [])
    assert rows.value.isna().mean() == pytest.approx(FOLLOWED.value.isna().mean(), abs=0.03)
    value, change = api.effects(followed_whole, times=[12])
    assert change["estimate"] == pytest.approx(value["estimate"], abs=0.002)
    ancova = smf.ols("change ~ arm + base", FOLLOWED[FOLLOWED.week == 12]).fit()
    usual = pytest.approx(ancova.conf_int().loc["arm"].tolist(), abs=ancova.bse["arm"] / 2)
    assert change["interval"] == usual


@slow
@pytest.mark.parametrize("name", ["value", "change"])
def test_either_side_of_a_change_may_have_the_chosen_effect(api, followed_whole, name):
    ref = derive(api, followed_whole, margin={name: {"measure": "difference", "value": -2}})
    assert broken_in_visits(api.rows(ref, n=3000)) == []
    assert [e["estimate"] for e in api.effects(ref, times=[12])] == pytest.approx(
        [-2, -2], abs=0.03
    )


@slow
def test_a_declared_rule_is_kept_in_a_private_fit_and_refuses_a_margin(api):
    domain = {
        "arm": {"levels": ["placebo", "drug"]},
        "height": {"min": 140, "max": 200, "decimals": 0},
        "weight": {"min": 40, "max": 130, "decimals": 1},
        "bmi": {"min": 10, "max": 60, "decimals": 1},
        "nodes": {"min": 0, "max": 30, "type": "integer"},
        "positive": {"min": 0, "max": 30, "type": "integer"},
        "y": {"min": -5, "max": 6},
        "responder": {"levels": [0, 1]},
    }
    keep = ["bmi == weight / (height / 100) ** 2", "positive <= nodes", "responder == (y >= 1)"]
    study = {"treatments": ["arm"], "outcomes": ["y", "responder"], "covariates": list(domain)[1:6]}
    privacy = {"epsilon": 4, "delta": 1e-6, "domain": domain}
    ref = api.fit(
        subject_table(2000, 2), "ruled", study | {"rules": {"keep": keep}}, privacy=privacy
    )
    assert [(r["text"], r["kept"]) for r in version(api, ref)["rules"]] == [(k, True) for k in keep]
    rows = api.rows(ref, n=50_000)
    assert abs(rows.bmi - rows.weight / (rows.height / 100) ** 2).max() < 0.0501
    assert (rows.positive <= rows.nodes).all()
    assert (rows.responder == (rows.y >= 1)).all()
    chosen = {"model": "ruled", "margin": {"responder": {"family": "bernoulli", "p": 0.9}}}
    assert keep[2] in problem(api.post(f"/v1/models/{ref}/derive", json=chosen), 422)["detail"]


@slow
def test_a_private_g_carries_no_rule_that_was_found(api):
    study = {"treatments": ["arm"], "outcomes": ["y"], "covariates": ["sex", "sexn"]}
    ordinary = api.fit(REAL, "found-then-private", study, training=studies.BRIEF)
    assert version(api, ordinary)["rules"]
    domain = {name: {"levels": sorted(set(REAL[name].tolist()))} for name in ("arm", "sex", "sexn")}
    ref = derive(api, ordinary, privacy={"epsilon": 1, "delta": 1e-6, "domain": domain})
    assert version(api, ref)["rules"] == []


@slow
def test_the_report_scores_rules_whether_they_are_kept_or_not(api, whole):
    kept, _ = score_of(api, whole)
    assert (kept["synthetic"], kept["real"], kept["verdict"]) == (0, 0, "good")
    study = {"treatments": ["arm"], "others": ["height", "weight", "bmi"], "rules": {"find": False}}
    ref = api.fit(REAL, "unruled", study, training=studies.BRIEF)
    (score, report), rows = score_of(api, ref), api.rows(ref, n=10_000)
    share = (abs(rows.bmi - rows.weight / (rows.height / 100) ** 2) > 0.05).mean()
    assert (score["synthetic"], score["verdict"]) == (pytest.approx(share, abs=0.03), "flagged")
    assert report["broken_rules"][0]["text"].startswith("bmi is")
