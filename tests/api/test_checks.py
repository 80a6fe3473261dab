"""The doubly robust check, and the warnings on overlap."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from tests.support import studies
from tests.support.deriving import derive, scenario_rows
from tests.support.server import body

STUDY = {"treatments": ["x"], "outcomes": ["y"], "covariates": ["z", "w"]}


def confounded(n, assignment=lambda z, w: 0.8 * z - 0.4 * w):
    """The effect is 1."""
    random = np.random.default_rng(0)
    z, w, noise = random.normal(size=(3, n))
    x = (random.random(n) < expit(assignment(z, w))).astype(int)
    return pd.DataFrame({"z": z, "w": w, "x": x, "y": x + 2 * z + w + noise})


def answer_of(api, rows, study=STUDY):
    """The check owes nothing to the model, so a brief fit will do."""
    return body(
        api.get(f"/v1/models/{api.fit(rows, 'checked', study, training=studies.BRIEF)}/effects")
    )


def details(answer, code):
    return " ".join(each["detail"] for each in answer["warnings"] if each["code"] == code)


def half_width(check):
    return (check["interval"][1] - check["interval"][0]) / 2


@pytest.fixture(scope="module")
def plain(api):
    return api.fit(confounded(2000), "plain", STUDY | {"modifiers": ["w"]})


def test_it_matches_the_formula_with_the_true_working_models(api, plain):
    rows = confounded(2000)
    design = sm.add_constant(rows[["z", "w"]])
    chance = sm.Logit(rows.x, design).fit(disp=False).predict()
    line = sm.OLS(rows.y, design.assign(x=rows.x)).fit()
    scores = line.params["x"] + (rows.x / chance - (1 - rows.x) / (1 - chance)) * line.resid
    answer = body(api.get(f"/v1/models/{plain}/effects"))
    check = answer["effects"][0]["doubly_robust"]
    assert check["estimate"] == pytest.approx(scores.mean(), abs=scores.sem() / 2)
    assert half_width(check) == pytest.approx(1.96 * scores.sem(), rel=0.1)
    assert check["agrees"]
    assert answer["warnings"] == []


@pytest.mark.slow
def test_without_covariates_it_is_welchs_comparison(api):
    rows = studies.tiny(200)
    welch = stats.ttest_ind(rows.y[rows.x == 1], rows.y[rows.x == 0], equal_var=False)
    check = answer_of(api, rows, STUDY | {"covariates": []})["effects"][0]["doubly_robust"]
    assert check["interval"] == pytest.approx(welch.confidence_interval(), abs=0.02)


def test_it_follows_the_contrast_and_the_level_and_comes_in_tables(api, plain):
    usual = api.effects(plain)[0]["doubly_robust"]
    turned = api.effects(plain, treated={"x": 0}, control={"x": 1}, level=0.5)[0]["doubly_robust"]
    assert turned["estimate"] == -usual["estimate"]
    assert half_width(turned) / half_width(usual) == pytest.approx(0.6745 / 1.96, rel=0.01)
    table = pd.read_csv(io.StringIO(api.get(f"/v1/models/{plain}/effects?format=csv").text))
    assert table["doubly_robust.interval.low"][0] == pytest.approx(usual["interval"][0])


@pytest.mark.parametrize(
    "fields",
    [
        {"given": "z > 0"},
        {"at": {"w": 0}},
        {"measure": "quantile_difference", "quantiles": [0.5]},
        {"treated": {"x": {"rule": "z > 0"}}},
        {"treated": {}},
    ],
)
def test_other_questions_have_no_check(api, plain, fields):
    assert api.effects(plain, **fields)[0]["doubly_robust"] is None


@pytest.mark.slow
def test_a_derived_version_keeps_it_only_with_the_fitted_margin(api, plain):
    def check(**changes):
        return api.effects(derive(api, plain, **changes))[0]["doubly_robust"]

    fitted = api.effects(plain)[0]["doubly_robust"]
    assert check(assignment={"strength": 0}) == check(dependence={"strength": 0.5}) == fitted
    assert check(margin={"y": {"measure": "difference", "value": 3}}) is None


@pytest.mark.slow
def test_it_finds_the_truth_with_three_arms_gaps_and_every_kind_of_outcome(api, clinic_data):
    truths = {
        arm: studies.as_numbers(studies.clinic(200_000, 1, arm))
        for arm in ("placebo", "low", "high")
    }
    effects = answer_of(api, clinic_data, studies.CLINIC)["effects"]
    assert len(effects) == 10
    for effect in effects:
        name, check = effect["outcome"], effect["doubly_robust"]
        truth = truths[effect["treated"]["arm"]][name].mean() - truths["placebo"][name].mean()
        assert abs(check["estimate"] - truth) < 1.5 * half_width(check), effect
        assert half_width(check) < 0.2 * truths["placebo"][name].std(), effect


@pytest.mark.slow
def test_a_model_that_missed_the_confounding_is_called_out(api):
    study = body(api.get("/v1/benchmarks/nonlinear"))["study"]
    answer = answer_of(api, scenario_rows(api, "nonlinear", n=3000), study)
    (effect,) = answer["effects"]
    assert effect["doubly_robust"]["estimate"] == pytest.approx(1.5, abs=0.12)
    assert abs(effect["estimate"] - 1.5) > 0.3, "the brief fit is meant to be wrong"
    assert not effect["doubly_robust"]["agrees"]
    assert "'y'" in details(answer, "estimates_disagree")


def test_the_covariate_that_determines_the_treatment_is_named(api):
    answer = answer_of(api, confounded(500, lambda z, w: 1e4 * (abs(w) - 0.7)))
    assert "covariate 'w'" in details(answer, "treatment_determined")
    assert answer["effects"][0]["doubly_robust"] is None


@pytest.mark.slow
def test_poor_overlap_names_its_chief_cause(api):
    ref = api.fit(confounded(1000, lambda z, w: 5 * z), "checked", STUDY)
    assert "because of 'z'" in details(body(api.get(f"/v1/models/{ref}/effects")), "poor_overlap")


@pytest.mark.slow
def test_a_file_sorted_by_arm_blames_no_covariate(api):
    rows = confounded(500).assign(w=lambda rows: rows.w > 0).sort_values("x")
    assert not details(answer_of(api, rows), "treatment_determined")
