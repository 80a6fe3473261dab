"""Chosen margins, assignments, dependences and populations, at one time point."""

import numpy as np
import pytest
from scipy.stats import kstest, laplace, norm, rankdata

from tests.support import studies
from tests.support.deriving import derive, fit_scenario
from tests.support.server import body, problem

MARGIN = {"wt82_71": {"family": "laplace", "mean": "1 + 3*qsmk", "scale": 5}}


def distance(api, ref, x, n=1_000_000):
    rows = api.rows(ref, n=n, do={"qsmk": x}, columns=["wt82_71"])
    return kstest(rows.wt82_71, laplace(1 + 3 * x, 5).cdf).statistic


def test_the_papers_margins_are_put_in_place_and_the_past_is_untouched(api):
    parent = fit_scenario(api, "rct", 1000)
    before = api.rows(parent, n=100_000)
    for margin, law in [
        ({"family": "normal", "mean": "5*x", "sd": 1}, lambda x: norm(5 * x, 1)),
        ({"family": "laplace", "mean": "2*x", "scale": 0.5}, lambda x: laplace(2 * x, 0.5)),
    ]:
        rows = api.rows(
            derive(api, parent, margin={"y": margin}),
            n=100_000,
            potential_outcomes={"0": {"x": 0}, "1": {"x": 1}},
        )
        assert rows[before.columns[:-1]].equals(before.iloc[:, :-1])
        assert all(kstest(rows[f"y_{x}"], law(x).cdf).statistic < 0.007 for x in (0, 1))
        assert (rows.y == np.where(rows.x, rows.y_1, rows.y_0)).all()
        assert rows.y_1.corr(rows.z5) == pytest.approx(0.46, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0, 1, 3])
def test_the_margin_is_exact_however_strong_the_confounding(api, nhefs, strength):
    ref = derive(api, nhefs, margin=MARGIN, assignment={"strength": strength})
    assert distance(api, ref, x=strength % 2) < 0.005
    (effect,) = api.effects(ref)
    assert (effect["estimate"], effect["mc_error"], effect["interval"]) == (3, 0, None)
    rows = api.rows(ref, n=300_000, extras=["propensity"])
    x, y, chance = rows.qsmk, rows.wt82_71, rows.propensity
    crude = y[x == 1].mean() - y[x == 0].mean()
    weighted = np.average(y, weights=x / chance) - np.average(y, weights=(1 - x) / (1 - chance))
    assert x.mean() == pytest.approx(403 / 1566, abs=0.01)
    assert (chance.std() < 1e-6, abs(crude - 3) < 0.15) == (strength == 0, strength == 0)
    assert weighted == pytest.approx(3, abs=0.25 if strength == 3 else 0.15)


@pytest.mark.slow
def test_a_population_changes_the_subjects_but_not_the_margin(api, nhefs, nhefs_data):
    older = nhefs_data[nhefs_data.age > 50]
    dataset = api.upload(older.drop(columns=["qsmk", "wt82_71"]))
    moved = derive(api, nhefs, population={"dataset": dataset["id"]})
    rows, (before,), (after,) = (
        api.rows(moved, n=200_000, do={"qsmk": 0}),
        api.effects(nhefs),
        api.effects(moved),
    )
    assert [rows.age.mean(), rows.smokeyrs.mean()] == pytest.approx(
        [older.age.mean(), older.smokeyrs.mean()], rel=0.02
    )
    assert rows.wt82_71.mean() == pytest.approx(api.margins(nhefs)[0]["mean"], abs=0.08)
    assert (after["estimate"], after["interval"]) == (
        pytest.approx(before["estimate"], abs=0.02),
        None,
    )

    chained = derive(api, moved, margin=MARGIN, description="older")
    assert distance(api, chained, x=1) < 0.005
    assert api.rows(chained).age.min() > 50
    lineage = body(api.get(f"/v1/models/{chained}"))["lineage"]
    assert lineage["parent"] == moved
    assert [
        (s["parent"], list(s["changes"]), s["population_sha256"]) for s in lineage["steps"]
    ] == [
        (nhefs, ["population"], dataset["sha256"]),
        (moved, ["margin"], None),
    ]


@pytest.mark.slow
def test_dependence_is_weakened_or_replaced_and_the_margin_kept(api, nhefs):
    def correlations(ref):
        rows = api.rows(ref, n=100_000, do={"qsmk": 1})[["wt82_71", "age", "wt71"]]
        return np.corrcoef(norm.ppf(rankdata(rows, axis=0) / 100_001).T)[0, 1:]

    fitted = correlations(nhefs)
    for strength in (0, 0.5):
        ref = derive(api, nhefs, dependence={"strength": strength})
        assert correlations(ref) == pytest.approx(strength * fitted, abs=0.015)
    ref = derive(api, ref, dependence={"correlations": {"age": 0.4, "wt71": -0.3}})
    assert correlations(ref) == pytest.approx([0.4, -0.3], abs=0.015)
    (before,), (after,) = api.effects(nhefs), api.effects(ref)
    assert (after["estimate"], after["interval"]) == (
        pytest.approx(before["estimate"], abs=0.02),
        before["interval"],
    )


@pytest.mark.slow
def test_relative_effects_on_every_kind_of_outcome(fitted):
    margin = {
        "change": {"measure": "difference", "value": {"low": -1, "high": 2.5}},
        "cured": {"measure": "odds_ratio", "value": 2},
        "cost": {"measure": "ratio", "value": 0.5},
    }
    ref = derive(
        fitted, "clinic", margin=margin, assignment={"randomize": {"placebo": 0.5, "high": 0.5}}
    )

    def estimates(outcome, measure):
        effects = fitted.effects(
            ref, outcomes=[outcome], measure=measure, at={"sex": "F", "age": 60}
        )
        return {effect["treated"]["arm"]: effect["estimate"] for effect in effects}

    assert estimates("change", "difference") == pytest.approx({"low": -1, "high": 2.5})
    assert estimates("cured", "odds_ratio") == pytest.approx({"low": 2, "high": 2}, rel=0.02)
    assert estimates("cost", "ratio") == pytest.approx({"low": 0.5, "high": 0.5})
    rows = fitted.rows(ref, n=8000, censoring=False)
    assert rows.arm.value_counts(normalize=True).to_dict() == pytest.approx(
        {"placebo": 0.5, "high": 0.5}, abs=0.025
    )
    placebo, (fitted_mean,) = (
        rows.change[rows.arm == "placebo"],
        fitted.margins("clinic", do={"arm": "placebo"}, outcomes=["change"]),
    )
    assert placebo.mean() == pytest.approx(fitted_mean["mean"], abs=4.5 * placebo.sem())


@pytest.mark.slow
def test_a_dose_takes_an_effect_for_each_unit(fitted):
    ref = derive(
        fitted,
        "curved",
        margin={"y": {"measure": "difference", "value": 2}},
        assignment={"strength": 0},
    )
    assert fitted.effects(ref, treated={"x": 1.5}, control={"x": 0.25})[0][
        "estimate"
    ] == pytest.approx(2.5)
    rows, before = (fitted.rows(each, n=50_000) for each in (ref, "curved"))
    assert abs(rows.x.corr(rows.z0)) < 0.02 < 0.3 < before.x.corr(before.z0)
    assert [rows.x.std(), np.polyfit(rows.x, rows.y, 1)[0]] == pytest.approx(
        [before.x.std(), 2], rel=0.04
    )


@pytest.mark.slow
def test_a_repeated_request_makes_one_version(api, nhefs):
    request = {
        "json": {"assignment": {"strength": 2}},
        "headers": {"Idempotency-Key": "derive-once"},
    }
    first, second = (body(api.post("/v1/models/smokers/derive", **request), 202) for _ in range(2))
    assert first["id"] == second["id"]
    assert api.finish(first).startswith("smokers@")
    assert api.effects(api.finish(first)) == api.effects(nhefs)


def normal(**parameters):
    return {"margin": {"change": {"family": "normal", "mean": 0, "sd": 1} | parameters}}


@pytest.mark.parametrize(
    ("changes", "loc", "words"),
    [
        (
            {"margin": {"cured": {"family": "bernoulli", "p": "0.5 + 0.6*(arm == 'high')"}}},
            ["cured", "p"],
            "is 1.1 where arm is 'high'",
        ),
        (
            {"margin": {"cured": {"measure": "ratio", "value": 9}}},
            ["cured", "value"],
            "outside 0 to 1",
        ),
        (normal(sd="3 - age/20"), ["change", "sd"], "must be above 0"),
        (normal(mean="log(age - 60)"), ["change", "mean"], "undefined where age is"),
        (normal(mean="weight"), ["change", "mean"], "'weight' is not a treatment or a modifier"),
        (normal(mean="arm"), ["change", "mean"], "must give a number"),
        (normal(df=3), None, "takes mean and sd"),
        ({"margin": {"change": {"family": "hazard", "rate": 1}}}, ["change"], "is for an event"),
        (
            {"margin": {"chnage": {"measure": "ratio", "value": 2}}},
            ["chnage"],
            "Did you mean 'change'",
        ),
        (
            {"margin": {"change": {"measure": "odds_ratio", "value": 2}}},
            ["change"],
            "can be set as",
        ),
        ({"margin": {"cost": {"measure": "ratio", "value": -1}}}, ["cost"], "must be above 0"),
        ({"margin": {"cost": {"measure": "ratio", "value": {"low": 2}}}}, ["cost"], "lacks 'high'"),
        ({"assignment": {"randomize": {"low": 0.5, "high": 0.4}}}, [], "add up to 0.9"),
        ({"assignment": {"randomize": {"Mid": 1}}}, [], "'Mid'"),
        ({"assignment": {"strength": -1}}, None, "greater than or equal to 0"),
        (
            {"dependence": {"correlations": {"weight": 0.9, "packs": -0.9, "dose_mg": 0.9}}},
            ["correlations"],
            "cannot hold together",
        ),
        ({"dependence": {"correlations": {"age": 0.3}}}, ["correlations"], "is a modifier"),
        ({"dependence": {"correlations": {"site": 0.3}}}, ["correlations"], "no order"),
        ({}, None, "Give a `margin`"),
    ],
)
def test_an_impossible_change_is_refused_and_says_where(briefly_fitted, changes, loc, words):
    answer = problem(briefly_fitted.post("/v1/models/brief-clinic/derive", json=changes), 422)
    assert words in answer["detail"]
    assert loc is None or answer["errors"][0]["loc"] == ["body", *changes, *loc]


def test_a_population_must_hold_the_covariates_and_their_levels(briefly_fitted):
    rows = studies.clinic(200, seed=5)
    for table, words in [
        (rows.drop(columns="weight"), "lacks the covariate 'weight'"),
        (rows.assign(sex=["F", "X"] * 100), "'X'"),
    ]:
        changes = {"population": {"dataset": briefly_fitted.upload(table)["id"]}}
        assert (
            words
            in problem(briefly_fitted.post("/v1/models/brief-clinic/derive", json=changes), 422)[
                "detail"
            ]
        )
