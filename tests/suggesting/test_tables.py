"""What is suggested for several tables, whatever their names."""

import numpy as np
import pandas as pd
import pytest

from cohortsmith.errors import InvalidError
from tests.support.linked import ROUTE, trial_tables
from tests.support.server import SHARED_DATA, body
from tests.support.suggesting import suggested_for

STACKED = {"visit": "week", "stacked": {"by": ["measure", "minutes"], "value": "result"}}


@pytest.fixture(scope="module")
def trial(api):
    return trial_tables(api, 80)


def kind(answer, table):
    return {key: value for key, value in answer.study["tables"][table].items() if key != "dataset"}


def with_visits(trial, visits, **settled):
    return suggested_for({"subjects": trial["subjects"], "visits": visits}, **settled)


def test_the_benchmarks_own_study_is_found_in_any_order(api, trial):
    answer, own = suggested_for(trial), body(api.get(ROUTE))["study"]
    assert answer == suggested_for(dict(reversed(trial.items())))
    assert answer.dataset == "subjects"
    for key in ("treatments", "outcomes", "subject", "table", "tables", "others"):
        assert answer.study[key] == own[key]
    assert set(own["covariates"]) <= set(answer.study["covariates"])
    assert not {"days_followed", "completed", "days_to_rescue"} & set(answer.study["covariates"])
    (endpoint,) = (reason for reason in answer.reasons if reason.field == "outcomes")
    assert endpoint.needs_review
    assert "'days_to_rescue'" in endpoint.detail


@pytest.mark.slow
def test_names_that_say_nothing(trial):
    rng, tables, names = np.random.default_rng(0), {}, {}
    for k, table in enumerate(trial.values()):
        names[k] = {name: f"k{k}{chr(97 + j)}" for j, name in enumerate(table)} | {"arm": "arm"}
        kept = table.drop(columns="visit_name", errors="ignore")
        tables[f"t{3 - k}"] = kept.sample(frac=1, random_state=rng).rename(columns=names[k])
    answer, visits = suggested_for(tables), names[1]
    assert (answer.dataset, answer.study["subject"]) == ("t3", names[0]["patient_id"])
    assert kind(answer, "t2") == {
        "subject": visits["patient_id"],
        "visit": visits["week"],
        "stacked": {"by": [visits["measure"], visits["minutes"]], "value": visits["result"]},
    }
    assert kind(answer, "t1") == {"subject": names[2]["patient_id"]}
    assert kind(answer, "t0")["occurs"] == names[3]["onset_date"]
    assert answer.study["outcomes"] == ["SYMPTOMS"]


@pytest.mark.slow
def test_rows_without_a_visit_and_repeated_assessments_are_left_out(trial):
    visits = trial["assessments"].assign(**{"use it": "yes"})
    extra = visits.head(9).assign(week=np.nan), visits.tail(30).assign(**{"use it": "no"})
    answer = with_visits(trial, pd.concat([visits, *extra]))
    assert kind(answer, "visits") == STACKED | {"where": "not missing(week) and `use it` == 'yes'"}


@pytest.mark.slow
def test_unscheduled_visits_are_left_out(trial):
    extra = trial["assessments"].head(20).assign(week=99, visit_name="Unscheduled")
    answer = with_visits(trial, pd.concat([trial["assessments"], extra]))
    assert kind(answer, "visits") == STACKED | {"where": "not week in [99]"}


@pytest.mark.slow
def test_labels_of_visits_are_ordered_by_their_dates(trial):
    order = ["Entry", "Interim", "Closing", "Aftercare"]
    visits = trial["assessments"].drop(columns=["visit_name", "study_day"])
    visits["visit"] = visits.pop("week").map(dict(zip([0, 4, 8, 12], order, strict=True)))
    answer = with_visits(trial, visits.sort_values("visit"))
    assert answer.study["levels"] == {"visits.visit": order}


def test_a_treatment_for_each_eye_is_not_stacked(trial):
    eyes = trial["subjects"][["patient_id"]].merge(pd.DataFrame({"eye": ["L", "R"]}), "cross")
    eyes = eyes.assign(arm=np.resize([0, 1, 1, 0], len(eyes)), value=np.arange(len(eyes)) % 7 / 2)
    with pytest.raises(InvalidError, match="evidently their visit"):
        suggested_for({"eyes": eyes})


@pytest.mark.slow
def test_faults_in_the_keys_are_named_and_not_worked_round(trial):
    twice = {name: pd.concat([table, table.head(1)]) for name, table in trial.items()}
    for name in ("subjects", "assessments", "rescue"):
        with pytest.raises(InvalidError, match=rf"table '{name}': 2 rows share their 'patient_id'"):
            suggested_for(trial | {name: twice[name]})


@pytest.mark.slow
def test_a_column_for_each_measure_is_a_visit_table(trial):
    rows = trial["assessments"].query("minutes.isna()")
    wide = rows.pivot(index=["patient_id", "week"], columns="measure", values="result")
    answer = with_visits(trial, wide.rename(columns={"SYMPTOMS": "total_score"}).reset_index())
    assert (kind(answer, "visits"), answer.study["outcomes"]) == (
        {"visit": "week"},
        ["total_score"],
    )


@pytest.mark.slow
def test_events_on_study_days_are_no_visits(trial):
    events = trial["adverse_events"][["patient_id", "event_number", "onset_day", "severity"]]
    answer = with_visits(trial, events.rename(columns={"onset_day": "day"}))
    assert kind(answer, "visits") == {"occurs": "day"}


@pytest.mark.slow
def test_an_event_is_the_endpoint_before_a_safety_measure(trial):
    times = trial["rescue"].rename(columns={"days_to_rescue": "AVAL", "censored": "CNSR"})
    tables = {
        "adsl": trial["subjects"],
        "adtte": pd.concat([times.assign(PARAMCD="TTR"), times[::-1].assign(PARAMCD="OS")]),
        "advs": trial["assessments"].query("measure in ['PULSE', 'WEIGHT']"),
    }
    study = suggested_for(tables).study
    assert study["event"] == {"status": "OS.CNSR", "value": 0, "time": "OS"}
    assert study["tables"]["adtte"]["stacked"] == {"by": ["PARAMCD"], "value": "AVAL"}
    assert "outcomes" not in study


@pytest.mark.slow
def test_covariates_come_from_any_subject_table_but_do_not_repeat_the_outcome(trial):
    subjects, visits = trial["subjects"], trial["assessments"]
    first = visits.query("measure == 'SYMPTOMS' and week == 0").result.to_numpy()
    tables = {
        "allocation": subjects[["patient_id", "arm"]].assign(baseline_score=first),
        "demographics": subjects[["patient_id", "age", "sex"]][::-1],
        "visits": visits.merge(subjects[["patient_id", "age"]]),
    }
    answer = suggested_for(tables)
    assert (answer.dataset, answer.study["covariates"]) == (
        "allocation",
        ["demographics.age", "sex"],
    )


@pytest.mark.slow
def test_settled_fields_and_tables_are_kept(trial):
    events = {"dataset": "adverse_events", "occurs": "onset_day", "others": ["term"]}
    settled = {"treatments": ["subjects.dose_mg"], "outcomes": ["PAIN"]}
    study = suggested_for(trial, tables={"ae": events}, **settled).study
    assert study.items() >= settled.items()
    assert (set(study["tables"]), study["tables"]["ae"]) == (
        {"ae", "assessments", "rescue"},
        events,
    )


def test_a_table_of_other_people_is_refused(trial):
    strangers = trial["rescue"].assign(patient_id=lambda rows: "X" + rows.patient_id)
    with pytest.raises(InvalidError, match=r"No column of 'visits' holds the ids in 'patient_id'"):
        with_visits(trial, strangers)


@pytest.mark.slow
@pytest.mark.shared_data
def test_the_pilot():
    answer = suggested_for(
        {file.stem[6:]: file.read_bytes() for file in SHARED_DATA.glob("cdisc_*")}
    )
    analysed = {"visit": "AVISITN", "where": "missing(DTYPE) and ANL01FL == 'Y'"}
    assert {name: kind(answer, name) for name in answer.study["tables"]} == {
        "adae": {"occurs": "ASTDT"},
        "adqsadas": analysed | {"stacked": {"by": ["PARAMCD"], "value": "AVAL"}},
        "adqscibc": analysed,
        "adtte": {},
    }
    assert (answer.dataset, answer.study["outcomes"]) == ("adsl", ["ACTOT"])
    assert (answer.study["treatments"], answer.study["treatment_starts"]) == (["TRT01P"], 8)
