"""Public trials with visits or events, from their own files to a cohort and an effect."""

import pandas as pd
import pyreadstat
import pytest

from tests.support.server import SHARED_DATA, body, problem
from tests.support.trials import assert_curves_within_bands

pytestmark = [pytest.mark.slow, pytest.mark.shared_data]


def fit(api, name, study):
    return api.fit((SHARED_DATA / name).read_bytes(), name, study)


def test_time_to_a_dermatologic_event(api):
    event = {"status": "CNSR", "value": 0, "time": "AVAL"}
    study = {"treatments": ["TRTA"], "covariates": ["AGE", "SEX", "RACE"], "event": event}
    ref = fit(api, "cdisc_adtte.xpt", study)
    real = pyreadstat.read_xport(SHARED_DATA / "cdisc_adtte.xpt")[0]
    assert_curves_within_bands(real, api.rows(ref, n=30_000), study)
    assert [m["mean"] for m in api.margins(ref, times=[90])] == pytest.approx(
        [0.33, 0.86, 0.76], abs=0.05
    )


def test_relapse_with_death_competing(api):
    event = {"status": "Status", "value": 1, "time": "T", "competing": [2]}
    ref = fit(api, "bmt.sas7bdat", {"treatments": ["Group"], "event": event})
    shares = api.rows(ref, n=20_000).Status.value_counts(normalize=True)
    assert [shares[1], shares[2]] == pytest.approx([42 / 137, 41 / 137], abs=0.03)
    low_risk, high_risk = (effect["estimate"] for effect in api.effects(ref, times=[730]))
    assert low_risk < 0 < high_risk


def test_survival_after_a_heart_attack(api):
    event = {"status": "FSTAT", "value": 1, "time": "LENFOL"}
    ref = fit(
        api,
        "whas500.sas7bdat",
        {"treatments": ["CHF"], "covariates": ["AGE", "HR", "BMI"], "event": event},
    )
    assert api.rows(ref, n=20_000).FSTAT.mean() == pytest.approx(215 / 500, abs=0.03)
    assert api.effects(ref, measure="hazard_ratio", times=[1500])[0]["interval"][0] > 1


def test_a_binary_outcome_at_four_visits(api):
    study = {
        "visit": "avisitn",
        "treatments": ["trtp"],
        "outcomes": ["outcome"],
        "covariates": ["age", "base"],
    }
    order = {
        "dataset": api.upload((SHARED_DATA / "resp_gee.xlsx").read_bytes())["id"],
        "model": "resp",
    }
    refusal = problem(api.post("/v1/fits", json=order | {"study": study | {"subject": "id"}}), 422)
    assert "duplicate visits" in refusal["detail"]
    ref = fit(api, "resp_gee.xlsx", study | {"subject": "usubjid"})
    made, real = (
        rows.groupby(["trtp", "avisitn"]).outcome.mean()
        for rows in (api.rows(ref, n=10_000), pd.read_excel(SHARED_DATA / "resp_gee.xlsx"))
    )
    assert list(made) == pytest.approx(list(real), abs=0.05)
    assert len(api.effects(ref)) == 4


def test_an_ordinal_outcome_with_dropout(api):
    study = {
        "subject": "USUBJID",
        "visit": "AVISITN",
        "treatments": ["TRTP"],
        "outcomes": ["AVAL"],
        "types": {"AVAL": "ordinal"},
    }
    dataset = api.upload((SHARED_DATA / "cdisc_adqscibc.xpt").read_bytes())
    refusal = problem(
        api.post("/v1/fits", json={"dataset": dataset["id"], "model": "cibic", "study": study}), 422
    )
    assert "duplicate visits" in refusal["detail"]
    ref = api.finish(
        api.start_fit(dataset, "cibic", study | {"where": "missing(DTYPE) and ANL01FL == 'Y'"})
    )
    assert body(api.get(f"/v1/models/{ref}"))["lineage"]["subjects_used"] == 236
    visits = api.rows(ref, n=10_000).groupby("USUBJID").size()
    assert [visits.mean(), (visits == 1).mean()] == pytest.approx([537 / 236, 63 / 236], abs=0.04)
    assert len(api.effects(ref)) == 6
