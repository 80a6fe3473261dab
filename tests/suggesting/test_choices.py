"""What is suggested for a table, and what is left open."""

import numpy as np
import pandas as pd
import pytest

from cohortsmith.errors import InvalidError
from tests.support.suggesting import subject_table, suggested

N = 120


def trial(*numbers, **columns):
    rng = np.random.default_rng(1)
    drawn = {name: rng.gamma(9, size=N).round(2) for name in numbers}
    repeated = {name: np.resize(values, N) for name, values in columns.items()}
    return pd.DataFrame({"arm": rng.choice(["a", "b"], N)} | drawn | repeated)


def why(reasons, name):
    return " ".join(reason.detail for reason in reasons if name in reason.columns)


def test_a_subject_table():
    study, reasons = suggested(subject_table())
    assert study == {
        "treatments": ["TRT01P"],
        "covariates": ["SITEID", "AGE", "WEIGHTBL", "VISIT1DT", "TRTSDT"],
        "subject": "USUBJID",
        "types": {"SITEID": "categorical"},
        "others": "all",
    }
    assert "restate the treatment" in why(reasons, "TRT01PN")
    assert "recode" in why(reasons, "AGEGR1N")
    assert "may affect" in why(reasons, "LASTDT")
    assert [(r.field, r.columns) for r in reasons if r.needs_review] == [
        ("outcomes", []),
        ("others", ["MARKER"]),
    ]


def test_what_treatment_may_affect_is_no_covariate():
    later = ["change_from_baseline", "age_at_death", "weight_week_12", "compliance", "post_bmi"]
    early = ["baseline_dose", "history_of_relapse", "sbp_bl"]
    study, _ = suggested(trial(*later, *early, "sbp", "y"))
    assert (study["covariates"], study["outcomes"]) == (early, ["y"])


def test_a_baseline_measured_again_is_an_outcome_and_numbered_items_are_not():
    assert suggested(trial("weight_bl", "weight", "q0", "q1"))[0]["outcomes"] == ["weight"]


def test_stacked_parameters_and_their_analysis_rows():
    visits = pd.MultiIndex.from_product([["ITEM", "QTOT"], [0, 4, 8]], names=["PARAMCD", "AVISITN"])
    rows = subject_table(40)[["USUBJID", "TRT01P"]].merge(visits.to_frame(index=False), "cross")
    rows["AVAL"] = np.random.default_rng(0).normal(size=len(rows)).round(2)
    rows["BASE"] = rows.groupby(["USUBJID", "PARAMCD"])["AVAL"].transform("first")
    rows["ABLFL"] = np.where(rows["AVISITN"] == 0, "Y", "")
    rows["ANL01FL"] = np.where(rows["AVISITN"] == 0, "", "Y")
    repeats = rows.head(6).assign(ABLFL="", ANL01FL="")
    rows = pd.concat([rows, rows.tail(12).assign(DTYPE="LOCF"), repeats])
    study, _ = suggested(rows)
    assert study["where"] == "missing(DTYPE) and (ANL01FL == 'Y' or ABLFL == 'Y')"
    assert (study["visit"], study["treatment_starts"]) == ("AVISITN", 4)
    assert study["stacked"] == {"by": ["PARAMCD"], "value": "AVAL"}
    assert (study["outcomes"], study["covariates"]) == (["QTOT"], [])
    for settled in ({"stacked": None}, {"outcomes": ["AVAL"]}):
        study, _ = suggested(rows, **settled)
        assert study["where"].startswith("PARAMCD == 'QTOT' and missing(DTYPE)")
        assert (study.get("stacked"), study["outcomes"]) == (None, ["AVAL"])


@pytest.mark.parametrize(
    ("time", "status", "levels", "value"),
    [
        ("AVAL", "CNSR", [0, 1], 0),
        ("futime", "status", [0, 1], 1),
        ("os_months", "vital_status", ["Alive", "Dead"], "Dead"),
        ("time", "censored", [0, 1], 0),
        ("time", "status", [1, 2], None),
        ("time", "status", [0, 1, 2], None),
    ],
)
def test_an_event_is_named_only_if_its_code_is_evident(time, status, levels, value):
    study, reasons = suggested(trial(time, **{status: levels}))
    if value is None:
        assert "event" not in study
        assert "which status" in why(reasons, status)
    else:
        assert study["event"] == {"status": status, "value": value, "time": time}


@pytest.mark.parametrize(
    ("table", "candidates"),
    [
        (trial("y", drug=[0, 1]), "'arm', 'drug'"),
        (trial("y", smoke=[0, 1]).rename(columns={"arm": "group"}), "'group', 'smoke'"),
    ],
)
def test_an_unclear_treatment_is_refused_with_the_candidates(table, candidates):
    with pytest.raises(InvalidError, match=candidates) as refusal:
        suggested(table)
    assert refusal.value.code == "treatment_unclear"


def test_repeated_subjects_need_a_visit():
    with pytest.raises(InvalidError, match="evidently their visit"):
        suggested(trial("y", subject=range(40)))


def test_groups_with_one_treatment_are_clusters():
    study, _ = suggested(trial("y", arm=[0, 1], clinic=range(10)))
    assert (study["cluster"], study["covariates"]) == ("clinic", [])


def test_a_small_trial_takes_the_country_in_place_of_its_sites():
    sites = np.arange(30)
    table = trial("y", site=[f"s{k}" for k in sites], country=np.where(sites % 3, "FR", "JP"))
    assert suggested(table)[0]["covariates"] == ["country"]


def test_a_choice_that_a_fit_would_refuse_is_withdrawn():
    study, reasons = suggested(trial(outcome=["red", "green", "blue"]))
    assert study["outcomes"] == []
    assert "no order" in why(reasons, "outcome")
    with pytest.raises(InvalidError, match="no order"):
        suggested(trial(outcome=["red", "green", "blue"]), outcomes=["outcome"])


def test_settled_fields_are_kept():
    settled = {"treatments": ["ARM"], "outcomes": ["WEIGHTBL"], "subject": None, "others": []}
    study, _ = suggested(subject_table(), **settled)
    assert study.items() >= settled.items()
    assert "WEIGHTBL" not in study["covariates"]
    with pytest.raises(InvalidError, match="Did you mean 'ARM'"):
        suggested(subject_table(), treatments=["ARMS"])


@pytest.mark.slow
def test_a_table_too_wide_for_a_fit_is_narrowed():
    study, _ = suggested(trial("y", *(f"gene{k}" for k in range(1010))))
    assert len(study["others"]) == 1000
