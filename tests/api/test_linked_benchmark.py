"""The simulated trial of several tables is what its definition says."""

import pandas as pd
import pytest
from lifelines import CoxPHFitter

from tests.support.linked import ROUTE, trial_files, trial_tables
from tests.support.reading import read
from tests.support.server import body

ARMS = {"on": {"arm": "Drug"}, "off": {"arm": "Placebo"}}


@pytest.fixture(scope="module")
def trial(api):
    return trial_tables(api, 6000)


def days(later, earlier):
    return (pd.to_datetime(later) - pd.to_datetime(earlier)).dt.days


def test_the_tables_agree(trial):
    subjects = trial["subjects"].set_index("patient_id")
    assert list(trial) == ["subjects", "assessments", "rescue", "adverse_events"]
    assert (days(subjects.last_seen_date, subjects.first_dose_date) + 1).equals(
        subjects.days_followed
    )
    visits, rescue, events = (
        trial[name].join(subjects, "patient_id", rsuffix="_own") for name in list(trial)[1:]
    )
    for rows, date, day in [
        (visits, "visit_date", "study_day"),
        (rescue, "end_date", "days_to_rescue"),
        (events, "onset_date", "onset_day"),
    ]:
        assert rows.arm.equals(rows.arm_own)
        assert (days(rows[date], rows.first_dose_date) + 1).equals(rows[day])
        assert rows[day].between(1, rows.days_followed).all()
    wide = visits[visits.minutes.isna()].pivot(index=["patient_id", "week"], columns="measure")
    assert wide.result.drop(columns=["SYMPTOMS", "WEIGHT"]).sum(axis=1).equals(wide.result.SYMPTOMS)
    assert (visits.result - visits.baseline - visits.change).abs().max() < 1e-9
    assert set(visits[visits.week == 12].patient_id) == set(
        subjects.query("completed == 'Y'").index
    )
    assert set(visits[visits.measure == "WEIGHT"].week) == {0, 12}


def test_a_table_or_a_slice_is_of_the_same_subjects(api, trial):
    part = api.table("benchmarks/linked-trial", table="adverse_events", n=200, offset=2000)
    events = trial["adverse_events"]
    same = events[events.patient_id.between("P-2001", "P-2200")].reset_index(drop=True)
    pd.testing.assert_frame_equal(part.to_pandas(), same)


def test_the_published_truth_matches_the_simulation(api):
    asked = {"table": "assessments", "n": 6000, "potential_outcomes": ARMS, "censoring": False}
    rows = api.table("benchmarks/linked-trial", **asked).to_pandas().query("measure == 'SYMPTOMS'")
    assert rows.result.equals(rows.result_on.where(rows.arm == "Drug", rows.result_off))
    gains = (rows.result_on - rows.result_off).groupby(rows.week)
    truth = {each["time"]: each["estimate"] for each in body(api.get(ROUTE))["truth"]}
    assert list(truth.values()) == pytest.approx([0, -1.8, -2.97, -3.7305])
    for week, gain in gains:
        assert gain.mean() == pytest.approx(truth[week], abs=4 * gain.sem())


def test_events_follow_the_arm_and_the_time_at_risk(trial):
    subjects, events = trial["subjects"], trial["adverse_events"]
    exposure = subjects.groupby(["arm", "completed"]).days_followed.sum() / 100
    counts = (
        events.merge(subjects[["patient_id", "completed"]]).groupby(["arm", "completed"]).size()
    )
    for (arm, completed), count in counts.items():
        expected = exposure[arm, completed] * {"Placebo": 1.48, "Drug": 2.98}[arm]
        # Frailty makes counts vary at most half as much again as a Poisson's.
        assert count == pytest.approx(expected, abs=4 * (1.5 * expected) ** 0.5)
    rescue = trial["rescue"].eval("drug = arm == 'Drug'").eval("rescued = 1 - censored")
    cox = CoxPHFitter().fit(rescue, "days_to_rescue", "rescued", formula="drug")
    assert cox.hazard_ratios_.item() == pytest.approx(0.5, rel=4 * cox.standard_errors_.item())


@pytest.mark.slow
@pytest.mark.parametrize("format", ["csv", "xpt", "dataset-json", "xlsx", "dta", "sav"])
def test_each_format_holds_every_table(api, format):
    expected = [table.shape for table in trial_tables(api, 40).values()]
    assert [read(data).frame.shape for data in trial_files(api, 40, format).values()] == expected
