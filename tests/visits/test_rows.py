"""The rows of studies with visits and events, and the figures that are said to be true of them."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter

from tests.support import courses
from tests.support.server import body, problem

ARMS = {"on": {"x": 1}, "off": {"x": 0}}


def assert_mean(values, reported):
    error = np.hypot(pd.Series(values).sem(), reported["mc_error"])
    assert np.mean(values) == pytest.approx(
        reported.get("mean", reported.get("estimate")), abs=4.5 * error
    )


def test_start_stop_rows_come_back_in_their_layout(briefly_fitted, ward_data):
    rows = briefly_fitted.rows("brief-ward", n=5000)
    subjects, last = rows.groupby("patient", sort=False), courses.last_rows(rows)
    assert list(rows.columns) == list(ward_data.columns)
    assert list(rows.dtypes) == list(ward_data.dtypes)
    assert len(last) == 5000
    assert set(rows.day) == set(courses.DAYS)
    assert (subjects.day.diff().dropna() > 0).all()
    assert (subjects[["age", "arm"]].nunique() == 1).all(axis=None)
    assert ((rows.stop > rows.day) & (rows.stop <= courses.END)).all()
    assert (rows.stop == subjects.day.shift(-1)).drop(last.index).all()
    assert set(rows.drop(last.index).status) == {"alive"}
    assert last.stop.nunique() > 100, "times are days, not the numbers of intervals"


@pytest.mark.slow
def test_nothing_follows_an_indicator(followed):
    rows = followed.rows("survival-1", n=5000)
    assert (rows.groupby("id").cumcount() == rows.visit).all()
    assert not rows.groupby("id").y.shift(1).eq(1).any()
    assert (rows.groupby("id").tail(1).eval("y == 1 or visit == 4")).all()


def test_a_slice_holds_the_same_subjects(briefly_fitted):
    whole = briefly_fitted.rows("brief-ward", n=9000).query(
        "patient in ['syn-8191', 'syn-8192', 'syn-8193']"
    )
    assert briefly_fitted.rows("brief-ward", n=3, offset=8190).equals(whole.reset_index(drop=True))


def test_censoring_only_hides(briefly_fitted):
    seen, whole = (
        briefly_fitted.rows("brief-ward", n=3000, censoring=flag) for flag in (True, False)
    )
    columns = ["patient", "day", "arm", "marker", "score"]
    assert len(seen[columns].merge(whole[columns])) == len(seen) < 0.9 * len(whole)
    assert (
        courses.last_rows(whole).query("status not in ['died', 'transplant']").stop == courses.END
    ).all()


def assert_margins_are_true_of_the_rows(api, ref, request_):
    rows = api.rows(ref, n=60_000, censoring=False, **request_)
    last = courses.last_rows(rows)
    margins = api.margins(ref, times=[0, 45.5, 60, 120], quantiles=[0.9], **request_)
    assert [(m["outcome"], m["time"]) for m in margins] == [
        ("score", 0),
        ("status", 0),
        ("status", 45.5),
        ("score", 60),
        ("status", 60),
        ("status", 120),
    ]
    for margin in margins:
        if margin["outcome"] == "status":
            assert_mean((last.status == "died") & (last.stop <= margin["time"]), margin)
        else:
            scores = rows.score[rows.day == margin["time"]]
            assert_mean(scores, margin)
            assert scores.quantile(0.9) == pytest.approx(margin["quantiles"]["0.9"], abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "request_",
    [
        {"do": {"arm": "drug"}},
        {"do": {"arm": {"rule": "marker > 0"}}, "given": "age > 62"},
        {"do": {}},
    ],
)
def test_margins_are_true_of_the_rows(followed, request_):
    assert_margins_are_true_of_the_rows(followed, "ward", request_)


def test_margins_are_true_of_the_rows_however_brief_the_fit(briefly_fitted):
    assert_margins_are_true_of_the_rows(briefly_fitted, "brief-ward", {"do": {"arm": "drug"}})


@pytest.mark.slow
def test_event_measures_are_true_of_the_rows(followed):
    def effect(measure):
        return followed.effects("informative-censoring", measure=measure, times=[6])[0]

    rows = followed.rows("informative-censoring", n=100_000, potential_outcomes=ARMS)
    struck = {arm: (rows[f"y_{arm}"] == 1) & (rows[f"time_{arm}"] <= 6) for arm in ARMS}
    times = {arm: rows[f"time_{arm}"].clip(upper=6) for arm in ARMS}
    assert_mean(struck["on"].astype(int) - struck["off"], effect("difference"))
    assert_mean(times["on"] - times["off"], effect("rmst_difference"))
    assert effect("ratio")["estimate"] == pytest.approx(
        struck["on"].mean() / struck["off"].mean(), rel=0.015
    )
    trial = pd.concat(
        pd.DataFrame({"x": arm == "on", "t": times[arm], "y": struck[arm]}) for arm in ARMS
    )
    ratio = effect("hazard_ratio")
    assert ratio["estimate"] == pytest.approx(
        CoxPHFitter().fit(trial.reset_index(drop=True), "t", "y").hazard_ratios_.x, abs=0.012
    )
    assert ratio["interval"][0] < ratio["estimate"] < ratio["interval"][1]
    same = rows.query("x == 1 and y == 1")
    assert (same.time == same.time_on).all()


@pytest.mark.slow
def test_potential_trajectories_outlive_the_factual_one(followed):
    rows = followed.rows("survival-1", n=40_000, censoring=False, potential_outcomes=ARMS)
    for arm, margin in zip(("off", "on"), followed.margins("survival-1", times=[3]), strict=True):
        assert_mean(rows[rows.visit <= 3].groupby("id")[f"y_{arm}"].max(), margin)
    assert rows.z[rows.y.isna()].isna().all()
    assert rows.y.isna().any()
    trial = pd.concat(
        rows.dropna(subset=f"y_{arm}")
        .groupby("id")
        .tail(1)
        .assign(x=arm == "on", y=lambda r, a=arm: r[f"y_{a}"])[["x", "visit", "y"]]
        for arm in ARMS
    )
    cox = CoxPHFitter().fit(trial.reset_index(drop=True), "visit", "y").hazard_ratios_.x
    assert followed.effects("survival-1", measure="hazard_ratio")[-1]["estimate"] == pytest.approx(
        cox, abs=0.02
    )


@pytest.mark.slow
def test_potential_outcomes_agree_while_the_treatments_do(followed):
    rows = followed.rows(
        "feedback", n=20_000, potential_outcomes=ARMS, extras=["propensity", "conditional_means"]
    )
    subjects = rows.groupby("id")
    always = subjects.x.cummin() == 1
    assert (rows.y == rows.y_on)[always].all()
    assert (rows.y != rows.y_on)[~always].mean() > 0.99
    (margin,) = followed.margins("feedback", do={"x": 1}, times=[1])
    assert_mean(rows.y_on_mean[rows.visit == 1], margin)

    # Weights reach the hundreds, so 20,000 subjects would leave an error of about 0.1.
    rows = followed.rows("feedback", n=300_000, extras=["propensity"])
    subjects = rows.groupby("id")
    weights = ((subjects.x.cummin() == 1) / subjects.propensity.cumprod())[rows.visit == 1]
    assert np.average(rows.y[rows.visit == 1], weights=weights) == pytest.approx(
        margin["mean"], abs=0.2
    )


@pytest.mark.slow
def test_a_query_gives_a_value_for_each_visit(followed):
    rows = followed.get(
        "/v1/models/feedback/samples?n=1&seed=0&columns=x&do.x=1&do.x=0&do.x=0&do.x=1"
    )
    assert rows.text.split() == ["x", "1", "0", "0", "1"]
    table = followed.post(
        "/v1/models/feedback/margins", json={"do": {"x": [1, 0, 0, 1]}, "format": "csv"}
    )
    assert table.text.splitlines()[1].startswith('"1,0,0,1",y')


@pytest.mark.slow
def test_a_regime_that_hardly_anyone_follows_gets_a_warning(followed):
    def codes(rule):
        answer = body(
            followed.post(
                "/v1/models/feedback/margins", json={"do": {"x": {"rule": rule}}, "given": "c > 1"}
            )
        )
        return [warning["code"] for warning in answer["warnings"]]

    assert "weak_support" in codes("z < 0")
    assert "weak_support" not in codes("z > 0")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "fields", "words"),
    [
        ("feedback/samples", {"do": {"x": [1, 0]}}, "has 4 visits"),
        ("feedback/samples", {"do": {"x": {"rule": "y > 0"}}}, "'y' is not known before 'x'"),
        ("feedback/samples", {"given": "z > 0"}, "not a baseline covariate"),
        ("feedback/margins", {"times": [7]}, "no visit at 7"),
        ("feedback/effects", {"measure": "hazard_ratio"}, "needs a time-to-event"),
        ("two-stage/samples", {"do": {"x0": {"rule": "z > 0"}}}, "'z' is not known before 'x0'"),
        ("ward/samples", {"do": {"arm": ["drug", "drug", "control", "drug"]}}, "assigned once"),
        ("ward/margins", {"times": [121]}, "runs from 0 to 120"),
        ("ward/effects", {"measure": "hazard_ratio", "times": [0]}, "no meaningful"),
        (
            "survival-1/effects",
            {"measure": "quantile_difference", "quantiles": [0.5]},
            "measured outcome",
        ),
    ],
)
def test_requests_that_make_no_sense_are_refused(followed, path, fields, words):
    assert words in problem(followed.post(f"/v1/models/{path}", json=fields), 422)["detail"]
