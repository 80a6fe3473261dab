"""Checking a study, and what a fit makes of it."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests.support import studies
from tests.support.server import body, problem

STUDY = {"treatments": ["arm"], "outcomes": ["change"], "covariates": ["age"]}


@pytest.fixture(scope="module")
def dataset(api):
    data = studies.clinic(300, seed=2)
    data["crp"] = ["<0.1", *np.arange(299) / 10]
    data["lonely"] = ["c", *["a", "b"] * 149, "a"]
    data["comment"] = [f"seen by nurse {k}" for k in range(300)]
    data["lasted"] = ["2 weeks", "6 months", "1 year"] * 100
    data["partial"] = data.cost.mask(data.arm == "high")
    data["score"] = [1, 2, 3] * 100
    return api.upload(data)


@pytest.mark.parametrize(
    ("changes", "loc", "words"),
    [
        ({"covariates": ["aeg"]}, ["covariates", 0], "Did you mean 'age'"),
        ({"covariates": ["age", "change"]}, ["covariates", 1], "already named in `outcomes`"),
        ({"covariates": ["patient"]}, ["covariates", 0], "identifier"),
        ({"covariates": ["comment"]}, ["covariates", 0], "free text"),
        (
            {"covariates": ["patient"], "types": {"patient": "categorical"}},
            ["covariates", 0],
            "shared by subjects",
        ),
        ({"covariates": ["crp"]}, ["covariates", 0], "'<0.1' in row 1"),
        ({"treatments": []}, ["treatments"], "at least 1"),
        ({"treatments": ["country"]}, ["treatments", 0], "never varies"),
        ({"treatments": ["lonely"]}, ["treatments", 0], "Arm 'c' of 'lonely' has one subject"),
        ({"treatments": ["enrolled"]}, ["treatments", 0], "date"),
        ({"outcomes": ["site"]}, ["outcomes", 0], "no order"),
        ({"outcomes": ["lasted"]}, ["outcomes", 0], "no order"),
        ({"outcomes": ["partial"]}, ["outcomes", 0], "Arm 'high' of 'arm' has 0 value"),
        ({"outcomes": ["score"], "levels": {"score": [3, 2, 1]}}, ["outcomes", 0], "own order"),
        ({"outcomes": ["note"]}, ["outcomes", 0], "0 values"),
        (
            {"outcomes": ["site"], "levels": {"site": ["north"]}},
            ["outcomes", 0],
            "must list each level",
        ),
        ({"reference": {"arm": "sham"}}, ["treatments", 0], "no level 'sham'"),
        ({"reference": {"age": 50}}, ["covariates", 0], "cannot have a reference"),
        ({"types": {"arm": "continuous"}}, ["treatments", 0], "does not hold numbers"),
        ({"types": {"sex": "binary"}}, ["types", "sex"], "no role"),
        ({"baseline": ["sex"]}, ["baseline"], "add it to `covariates`"),
        ({"subject": "site"}, ["subject"], "tells them apart as `visit`"),
        ({"where": "age > 200"}, ["where"], "0 of 300"),
        ({"where": "age = 50"}, ["where"], "=="),
        ({"where": "arm == 'low'"}, ["treatments", 0], "never varies"),
        ({"confounders": ["age"]}, ["confounders"], "not a known field"),
    ],
)
def test_a_bad_study_is_refused_before_anything_is_queued(api, dataset, changes, loc, words):
    before = body(api.get("/v1/jobs?limit=1"))["next"], len(body(api.get("/v1/jobs"))["items"])
    order = {"dataset": dataset["id"], "model": "never", "study": STUDY | changes}
    answer = problem(api.post("/v1/fits", json=order), 422)
    assert [error["loc"] for error in answer["errors"]] == [["body", "study", *loc]]
    assert words in answer["detail"]
    assert (
        body(api.get("/v1/jobs?limit=1"))["next"],
        len(body(api.get("/v1/jobs"))["items"]),
    ) == before


def test_every_fault_is_listed_at_once(api, dataset):
    study = {
        "treatments": ["country"],
        "outcomes": ["nope"],
        "covariates": ["patient"],
        "where": "1 +",
    }
    answer = problem(
        api.post("/v1/fits", json={"dataset": dataset["id"], "model": "m", "study": study}), 422
    )
    assert {error["loc"][2] for error in answer["errors"]} == set(study)


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"dataset": "ds_none"}, 404, "no dataset"),
        ({"model": "a/b"}, 422, "`model`"),
        ({"training": {"margin_form": "pre_anm"}}, 422, "continuous treatment"),
    ],
)
def test_the_rest_of_the_request_is_checked(api, dataset, changes, status, words):
    order = {"dataset": dataset["id"], "model": "never", "study": STUDY} | changes
    assert words in problem(api.post("/v1/fits", json=order), status)["detail"]


@pytest.fixture(scope="module")
def small_fits(api):
    coded = studies.tiny(200).assign(x=np.tile([1, 2, 3, np.nan], 50), keep=np.arange(200) < 160)
    arms = studies.tiny(200).assign(label=lambda data: data.x.map({0: "a", 1: "b"}))
    stepped = studies.tiny(200).assign(
        w=np.repeat([0, 1, 2, 5], 50),
        site=lambda data: np.where((data.z > 1) & (data.x == 0), "C", "A"),
    )
    coded["debt"] = -np.exp(2 * coded.y).round(2) - 0.01
    labelled = studies.TINY | {"covariates": ["z", "label"]}
    orders = {
        "stepped": (stepped, studies.TINY | {"modifiers": ["w", "site"]}),
        "thirty": (studies.tiny(30), studies.TINY),
        "bare": (studies.tiny(60), studies.TINY | {"covariates": []}),
        "coded": (coded, studies.TINY | {"where": "keep", "reference": {"x": "2"}}),
        "dosed": (coded, studies.TINY | {"types": {"x": "continuous"}, "outcomes": ["debt"]}),
        "slip": (
            studies.tiny(500).assign(y=lambda data: data.y.mask(data.index == 0, 9999)),
            studies.TINY,
        ),
        "twin": (arms, labelled),
        "determined": (arms, labelled | {"rules": {"find": False}}),
    }
    for job in [
        api.start_fit(api.upload(data), name, study) for name, (data, study) in orders.items()
    ]:
        api.finish(job)
    return api


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ref", "n", "formula"), [("thirty", 30, "y ~ x + z"), ("bare", 60, "y ~ x")]
)
def test_a_small_trial_agrees_with_least_squares(small_fits, ref, n, formula):
    regression = smf.ols(formula, studies.tiny(n)).fit()
    (effect,) = small_fits.effects(ref)
    assert effect["estimate"] == pytest.approx(regression.params["x"], abs=regression.bse["x"])
    assert 0.5 < np.ptp(effect["interval"]) / np.ptp(regression.conf_int().loc["x"]) < 2


@pytest.mark.slow
def test_numbered_arms_are_levels_and_dropped_subjects_are_counted(small_fits):
    version = body(small_fits.get("/v1/models/coded"))
    assert (version["study"]["types"]["x"], version["study"]["reference"]) == (
        "categorical",
        {"x": 2},
    )
    assert (version["lineage"]["subjects_used"], version["lineage"]["subjects_dropped"]) == (
        120,
        80,
    )
    warnings = {warning["code"]: warning["detail"] for warning in version["warnings"]}
    assert warnings.keys() == {"missing_treatments", "numbers_as_arms"}
    assert warnings["missing_treatments"].startswith("40 subject")
    assert [effect["treated"]["x"] for effect in small_fits.effects("coded")] == [1, 3]


@pytest.mark.slow
def test_types_can_make_them_a_dose(small_fits):
    assert set(small_fits.rows("dosed").x) == {1, 2, 3}
    assert set(small_fits.rows("dosed", do={"x": 2.5}).x) == {2.5}
    assert small_fits.rows("dosed", n=20_000).debt.max() < 0
    problem(small_fits.get("/v1/models/dosed/effects"), 422)


@pytest.mark.slow
def test_a_modifier_is_not_fixed_where_the_data_are_silent(small_fits):
    assert set(small_fits.rows("stepped", at={"w": 2}).w) == {2}
    refusal = problem(small_fits.get("/v1/models/stepped/effects?at.w=3"), 422)
    assert "only the values 0, 1, 2, 5" in refusal["detail"]
    warnings = body(small_fits.get("/v1/models/stepped"))["warnings"]
    assert any("'site' is 'C' is in arm 1" in warning["detail"] for warning in warnings)


@pytest.mark.slow
def test_a_covariate_that_encodes_the_treatment_earns_a_warning_and_no_interval(small_fits):
    answer = body(small_fits.get("/v1/models/determined/effects"))
    assert [warning["code"] for warning in answer["warnings"]] == ["treatment_determined"]
    assert answer["effects"][0]["interval"] is None


@pytest.mark.slow
def test_a_twin_of_the_treatment_follows_it_and_leaves_the_effect_alone(small_fits):
    answer = body(small_fits.get("/v1/models/twin/effects"))
    assert [warning["code"] for warning in answer["warnings"]] == ["twin_of_treatment"]
    regression = smf.ols("y ~ x + z", studies.tiny(200)).fit()
    estimate = answer["effects"][0]["estimate"]
    assert estimate == pytest.approx(regression.params["x"], abs=regression.bse["x"] / 2)
    assert set(small_fits.rows("twin", do={"x": 1}).label) == {"b"}


@pytest.mark.slow
def test_one_wild_outcome_earns_a_warning_and_does_not_swamp_the_cohort(small_fits):
    (warning,) = body(small_fits.get("/v1/models/slip"))["warnings"]
    assert warning["code"] == "extreme_outcome"
    assert small_fits.rows("slip").y.between(-5, 6).mean() > 0.95
