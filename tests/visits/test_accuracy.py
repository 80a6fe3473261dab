"""Fits against the truth of the simulation that made their data."""

import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from scipy.stats import kstest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.support import courses
from tests.support.deriving import fit_scenario, scenario_rows
from tests.support.server import body

pytestmark = pytest.mark.slow


def risks(rows, n, visits):
    return np.bincount(rows.visit[rows.y == 1], minlength=visits).cumsum() / n


def test_covariates_are_rolled_forward_under_the_intervention(followed):
    """Drawing them as observed, as the paper does, gives -1.00, -0.75, -0.19 and +0.38."""
    effects = followed.effects("feedback")
    assert [effect["time"] for effect in effects] == [0, 1, 2, 3]
    assert [e["estimate"] for e in effects] == pytest.approx([-1, -1.5, -2.15, -2.67], abs=0.15)
    assert all(e["interval"][1] - e["interval"][0] < 0.6 for e in effects)


@pytest.mark.parametrize(
    "regime", [{"rule": "z > 0"}, {"rule": "z > 1 or lag(x, 1) == 1 and time < 3"}, [1, 0, 0, 1]]
)
def test_a_rule_or_a_schedule_matches_its_simulated_truth(followed, regime):
    truth = scenario_rows(followed, "feedback", do={"x": regime}).groupby("visit").y.mean()
    margins = followed.margins("feedback", do={"x": regime})
    assert [margin["mean"] for margin in margins] == pytest.approx(list(truth), abs=0.15)


def test_an_early_treatment_acts_through_the_covariate_that_follows_it(followed):
    for truth in body(followed.get("/v1/benchmarks/two-stage"))["truth"]:
        (effect,) = followed.effects(
            "two-stage", treated=truth["treated"], control=truth["control"]
        )
        assert effect["estimate"] == pytest.approx(truth["estimate"], abs=0.2)
    on, off = (followed.rows("two-stage", n=20_000, do={"x0": x}) for x in (1, 0))
    assert (on.c == off.c).all()
    assert (on.z - off.z).mean() == pytest.approx(0.8, abs=0.12)


def test_the_first_survival_setting(followed):
    assert followed.effects("survival-1")[-1]["estimate"] == pytest.approx(0.1133, abs=0.03)
    for x in (0, 1):
        rates = 0.3 + 0.2 * x + np.array([[0], [0.1]])
        truth = 1 - np.exp(-rates * np.arange(1, 6)).mean(0)
        assert [m["mean"] for m in followed.margins("survival-1", do={"x": x})] == pytest.approx(
            truth, abs=0.03
        )


@pytest.mark.parametrize(
    ("name", "cases"),
    [("survival-2", [(0, {}), (1, {})]), ("survival-3", [(1.2, {"c": 0}), (3.2, {"c": 1})])],
)
def test_the_other_survival_settings(api, name, cases):
    ref = fit_scenario(api, name, 6000, "visits=4")
    for x, at in cases:
        truth = risks(scenario_rows(api, name, "visits=4", do={"x": x}, at=at), 100_000, 4)
        assert [m["mean"] for m in api.margins(ref, do={"x": x}, at=at)] == pytest.approx(
            truth, abs=0.03
        )
    if name == "survival-3":
        answers = [
            body(api.post(f"/v1/models/{ref}/margins", json={"do": {"x": 1.2}, "at": {"c": c}}))
            for c in (0, 1)
        ]
        assert ["weak_support" in str(answer["warnings"]) for answer in answers] == [False, True]


def test_the_longitudinal_setting(api):
    ref = fit_scenario(api, "longitudinal", 6000)
    rows = api.rows(ref, n=20_000, do={"x": 1}, at={"c": 0})
    for visit, mean in enumerate([2, 3, 3.5, 3.5, 3.5]):
        assert kstest(rows.y[rows.visit == visit], "norm", (mean, 1)).statistic < 0.08


def test_informative_censoring_is_reproduced_but_does_not_bias_the_effect(followed):
    def kaplan_meier(rows):
        off, on = (
            KaplanMeierFitter().fit(arm.time, arm.y).predict(8) for _, arm in rows.groupby("x")
        )
        return off - on

    truth = body(followed.get("/v1/benchmarks/informative-censoring"))["truth"][3]["estimate"]
    biased = kaplan_meier(scenario_rows(followed, "informative-censoring"))
    (effect,) = followed.effects("informative-censoring", times=[8])
    assert abs(biased - truth) > 0.12
    assert effect["estimate"] == pytest.approx(truth, abs=0.05)
    assert kaplan_meier(followed.rows("informative-censoring", n=50_000)) == pytest.approx(
        biased, abs=0.05
    )


@pytest.mark.parametrize("arm", ["control", "drug"])
def test_outcomes_beside_competing_events_and_dropout(followed, arm):
    truth = courses.ward(100_000, seed=1, arm=arm)
    margins = followed.margins("ward", do={"arm": arm})
    scores = [margin["mean"] for margin in margins if margin["outcome"] == "score"]
    assert scores == pytest.approx(list(truth.groupby("day").score.mean()), abs=0.12)
    assert (margins[-1]["outcome"], margins[-1]["time"]) == ("status", 120)
    assert margins[-1]["mean"] == pytest.approx(
        (courses.last_rows(truth).status == "died").mean(), abs=0.04
    )


def test_the_rows_resemble_the_study(followed, ward_data):
    made, real = (
        followed.rows("ward", n=30_000),
        ward_data.assign(day=(ward_data.day / 30).round() * 30),
    )

    def summary(rows):
        # Nothing but past outcomes can carry a subject's frailty from one visit to the next.
        serial = rows.pivot(index="patient", columns="day", values="score").corr().iloc[0, 1:]
        ends = courses.last_rows(rows)
        statuses = ends.status.value_counts(normalize=True).sort_index()
        attendance = rows.groupby("day").size() / len(ends)
        leavers = ends.score[ends.status == "withdrew"].mean() - rows.score.mean()
        return [*(serial / 2), *statuses, *attendance, leavers / 5]

    assert summary(made) == pytest.approx(summary(real), abs=0.035)


def test_the_cardiovascular_trial(api):
    real = scenario_rows(api, "cardio-trial", n=9340)
    ref = api.fit(real, "cardio", body(api.get("/v1/benchmarks/cardio-trial"))["study"])
    made = api.rows(ref, n=100_000)
    rates = [rows[rows.month == 0].groupby("arm").mace.mean() for rows in (real, made)]
    assert list(rates[1]) == pytest.approx(list(rates[0]), abs=0.005)
    assert made.bmi[made.month == 24].isna().all()

    def wide(rows):
        people = rows[rows.month == 0].set_index("id").eval("sex = sex == 'F'\narm = arm == 'drug'")
        markers = [
            rows.pivot(index="id", columns="month", values=name).ffill(axis=1)
            for name in ("hba1c", "bmi", "egfr")
        ]
        return np.hstack([people.drop(columns="month").astype(float), *markers])

    rows, classifier = (
        np.vstack([wide(real), wide(made[made.id <= 9340])]),
        make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
    )
    for columns, most in ((slice(11), 0.52), (slice(None), 0.55)):
        assert (
            cross_val_score(
                classifier, rows[:, columns], np.repeat([0, 1], 9340), scoring="roc_auc"
            ).mean()
            <= most
        )
