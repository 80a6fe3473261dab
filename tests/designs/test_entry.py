"""Delayed entry, against the simulated truth and lifelines."""

import numpy as np
import polars as pl
import pytest
from lifelines import KaplanMeierFitter

from bench import local
from cohortsmith.analysis.margins import describe_margins
from cohortsmith.analysis.report.measures import incidence
from cohortsmith.analysis.report.subjects import real_subjects
from cohortsmith.errors import InvalidError
from cohortsmith.model.study.tensors import training_data
from cohortsmith.spec.queries import MarginsRequest
from cohortsmith.spec.study import Study
from tests.support.designs import (
    DEATH,
    ENTERING,
    START_STOP,
    delayed_entry,
    prepared,
    start_stop,
    true_risk,
    warned,
)
from tests.support.server import body, problem

ROWS = delayed_entry(2000, seed=0)


def entering_at(value):
    entry = pl.when(pl.int_range(pl.len()) == 2).then(value).otherwise("entry")
    return ROWS.with_columns(entry=entry)


@pytest.mark.slow
def test_delayed_entry_on_the_server(api):
    ref = api.fit(ROWS.to_pandas(), "entering", ENTERING)
    (margin,) = api.margins(ref, do=[{"x": 0}], times=[4])
    assert margin["interval"][0] < true_risk(0, 4) < margin["interval"][1]
    rows = api.rows(ref, n=20_000, do={"x": 0}, censoring=False)
    assert (rows.entry == 0).all()
    assert ((rows.dead == 1) & (rows.exit <= 4)).mean() == pytest.approx(margin["mean"], abs=0.012)
    # At time 0 the risk factor's mean is 0; among survivors it is lower.
    assert abs(rows.z.mean()) < abs(ROWS["z"].mean()) / 2
    report = body(api.get(f"/v1/models/{ref}/report"))
    assert {score["verdict"] for score in report["scores"]} == {"good"}

    order = {"dataset": report["dataset"], "model": "entering", "study": ENTERING}
    privacy = {"epsilon": 1, "delta": 1e-6, "domain": {"x": {"levels": [0, 1]}}}
    refusal = problem(api.post("/v1/fits", json=order | {"privacy": privacy}), 422)
    assert "cannot allow for `entry`" in refusal["detail"]


@pytest.mark.slow
def test_start_stop_rows_that_start_late_give_samples_that_start_at_0():
    model = local.fit(start_stop(ROWS), Study(**START_STOP), 0)
    (margin,) = local.margins(model, do=[{"x": 0}], times=[4])
    assert margin.interval[0] < true_risk(0, 4) < margin.interval[1]
    assert local.sample(model, 0, n=2000).group_by("id").min()["start"].max() == 0


def test_few_at_risk_early_on_is_warned_of():
    rows = ROWS[:600].filter(pl.col("entry") > 1)
    assert "Nobody was observed before 1.0" in warned(rows, ENTERING)["late_entry"]
    model = local.fit(rows, Study(**ENTERING), 0, max_steps=20)
    tenth = rows["entry"].sort()[9]
    assert tenth <= model.layout.event.thin_before < tenth + 0.1
    (warning,) = describe_margins(model, MarginsRequest(do=[{"x": 0}], times=[4]), "body")[1]
    assert (warning.code, "may be too low" in warning.detail) == ("few_at_risk", True)


def test_the_reports_risk_curve_is_that_of_lifelines():
    study, times = prepared(ROWS, ENTERING), np.linspace(0.5, 7.5, 8)
    fit = KaplanMeierFitter().fit(ROWS["exit"], ROWS["dead"], entry=ROWS["entry"] + 1e-6)
    found = incidence(study.layout, real_subjects(study.layout, study.panel), times)
    assert found == pytest.approx(1 - fit.predict(times).to_numpy())


def test_entry_within_a_period_is_kept_beside_visits():
    rows = ROWS.join(pl.DataFrame({"month": [0, 4]}), how="cross").filter(
        pl.col("month") < pl.col("exit")
    )
    study = prepared(rows, ENTERING | {"subject": "id", "visit": "month"})
    follow_up = training_data(study).follow_up
    found = np.sort(follow_up.entry.numpy()) * follow_up.grid.step
    assert found == pytest.approx(ROWS["entry"].sort().to_numpy())


@pytest.mark.parametrize(
    ("rows", "changes", "message"),
    [
        (entering_at(None), {}, "is missing in row 3"),
        (entering_at(-1), {}, "is negative in row 3"),
        (entering_at(9), {}, "is after 'exit' in row 3"),
        (ROWS.with_columns(entry=pl.date(2020, 1, 1)), {}, "holds dates"),
        (ROWS, {"event": ENTERING["event"] | {"time": None}}, "needs the event's `time`"),
        (ROWS, {"subject": "id", "visit": "entry", "event": DEATH}, "as the event's `entry`"),
        (
            start_stop(ROWS).with_columns(entry="start"),
            {"subject": "id", "visit": "start"},
            "varies within a subject",
        ),
    ],
)
def test_unusable_entry_times_are_refused(rows, changes, message):
    with pytest.raises(InvalidError, match=message):
        prepared(rows, ENTERING | changes)


def test_a_subject_who_leaves_as_they_enter_is_dropped():
    study = prepared(entering_at(pl.col("exit")), ENTERING)
    assert (study.dropped, study.warnings[0].code) == (1, "no_time_at_risk")
