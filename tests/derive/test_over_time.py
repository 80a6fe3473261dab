"""Chosen margins with visits and events."""

import numpy as np
import pytest
from lifelines import CoxPHFitter
from scipy.stats import kstest, spearmanr

from tests.support import courses
from tests.support.deriving import derive, fit_scenario
from tests.support.server import body

pytestmark = pytest.mark.slow

HISTORY = np.array([1, 0, 0, 1, 1, 1, 0, 1, 0, 1])
BRIEF = {"max_steps": 100}


def test_a_cox_fit_returns_the_chosen_hazard_ratio(followed):
    margin = {"y": {"measure": "hazard_ratio", "value": 0.8}}
    ref = derive(
        followed,
        "informative-censoring",
        margin=margin,
        assignment={"randomize": {"0": 0.5, "1": 0.5}},
    )
    assert followed.effects(ref, measure="hazard_ratio")[0]["estimate"] == pytest.approx(
        0.8, abs=1e-4
    )
    rows = followed.rows(ref, n=600_000, censoring=False)
    assert CoxPHFitter().fit(
        rows[["x", "time", "y"]].round(2), "time", "y"
    ).hazard_ratios_.x == pytest.approx(0.8, abs=0.01)
    assert rows.y[rows.x == 0].mean() == pytest.approx(
        followed.margins("informative-censoring")[0]["mean"], abs=0.005
    )
    assert spearmanr(rows.z, rows.time).statistic < -0.4


def test_a_hazard_that_changes_with_time_under_a_copula(followed):
    margin = {"y": {"family": "hazard", "rate": "0.08 * time * exp(x)"}}
    ref = derive(
        followed, "informative-censoring", margin=margin, dependence={"correlations": {"z": 0.5}}
    )
    rows = followed.rows(ref, n=100_000, do={"x": 1}, censoring=False)
    assert kstest(rows.time, "weibull_min", (2, 0, (0.04 * np.e) ** -0.5)).statistic < 0.007
    assert spearmanr(rows.z, rows.time).statistic == pytest.approx(
        6 / np.pi * np.arcsin(0.25), abs=0.015
    )


@pytest.mark.parametrize(
    ("rate", "cumulative"),
    [
        ("0.25 / sqrt(time)", lambda t: t**0.5 / 2),
        ("0.05 + (time < 0.37)", lambda t: 0.05 * t + min(t, 0.37)),
    ],
)
def test_a_hazard_that_is_steep_or_jumps(followed, rate, cumulative):
    ref, times = (
        derive(followed, "informative-censoring", margin={"y": {"family": "hazard", "rate": rate}}),
        [0.02, 0.37, 3],
    )
    risks = [margin["mean"] for margin in followed.margins(ref, do={"x": 0}, times=times)]
    assert risks == pytest.approx([-np.expm1(-cumulative(time)) for time in times], abs=0.001)


def test_hazards_hold_over_ten_visits_with_feedback(api):
    """Seven in eight have the event, which would bias clones that were merely replaced."""
    parent = fit_scenario(api, "survival-2", 1500, training=BRIEF)
    visits = len(body(api.get(f"/v1/models/{parent}"))["study"]["visits"])
    ref = derive(api, parent, margin={"y": {"family": "hazard", "rate": "0.18 + 0.05*x"}})
    rows = api.rows(ref, n=15_000, do={"x": HISTORY[:visits].tolist()})
    hazards, wanted = rows.groupby("visit").y, -np.expm1(-0.18 - 0.05 * HISTORY[:visits])
    assert (abs(hazards.mean() - wanted) < 4 * hazards.sem()).all()
    late = rows[rows.visit >= 4]
    assert late.y.mean() == pytest.approx(wanted[late.visit].mean(), rel=0.03)
    assert late.y.corr(late.z) < -0.05


def test_a_lagged_mean_holds_over_ten_visits_with_feedback(api):
    parent = fit_scenario(api, "feedback", 500, "visits=10", training=BRIEF)
    ref = derive(
        api,
        parent,
        margin={"y": {"family": "normal", "mean": "time/10 - x - 0.5*lag(x, 1)", "sd": 1}},
    )
    wanted = np.arange(10) / 10 - HISTORY - 0.5 * np.append(0, HISTORY[:-1])
    do = {"x": HISTORY.tolist()}
    assert [margin["mean"] for margin in api.margins(ref, do=do)] == pytest.approx(wanted)
    rows = api.rows(ref, n=5000, do=do)
    errors = rows.y - wanted[rows.visit]
    assert abs(errors.groupby(rows.visit).mean()).max() < 4 / 5000**0.5
    assert errors.std() == pytest.approx(1, abs=0.02)
    assert errors.corr(rows.z) > 0.6


def test_changing_the_event_keeps_the_other_margins(followed):
    ref = derive(followed, "ward", margin={"status": {"measure": "hazard_ratio", "value": 3}})
    rows = followed.rows(ref, n=60_000, do={"arm": "drug"}, censoring=False)
    last = courses.last_rows(rows)
    (before,) = followed.margins("ward", do={"arm": "drug"}, outcomes=["score"], times=[90])
    score, _, risk = followed.margins(ref, do={"arm": "drug"}, times=[90, 120])
    assert rows.score[rows.day == 90].mean() == pytest.approx(before["mean"], abs=0.04)
    assert (score["interval"], risk["interval"]) == (before["interval"], None)
    assert (last.status == "died").mean() == pytest.approx(risk["mean"], abs=0.01)
    assert followed.effects(ref, measure="hazard_ratio")[-1]["estimate"] == pytest.approx(
        3, rel=0.005
    )


def test_sequential_randomisation_and_a_margin_far_from_the_data(followed):
    margin = {"y": {"family": "normal", "mean": "100 + x", "sd": 1}}
    ref = derive(
        followed, "feedback", margin=margin, assignment={"randomize": {"0": 0.7, "1": 0.3}}
    )
    rows = followed.rows(ref, n=20_000, extras=["propensity"])
    assert list(rows.propensity.agg(["min", "max"])) == pytest.approx([0.3, 0.3])
    assert rows.groupby("x").y.mean().diff()[1] == pytest.approx(1, abs=0.05)
    assert "margin_far_from_data" in str(body(followed.get(f"/v1/models/{ref}"))["warnings"])
