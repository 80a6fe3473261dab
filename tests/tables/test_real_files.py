"""Public trial files, which are kept beside the checkout and never in it."""

import polars as pl
import pytest
from lifelines import KaplanMeierFitter

from tests.support.files import by_name, stored, warned
from tests.support.server import SHARED_DATA, body

pytestmark = pytest.mark.shared_data


@pytest.fixture
def read(embedded):
    def upload(name, **options):
        dataset = embedded.api.upload((SHARED_DATA / name).read_bytes(), **options)
        return dataset, stored(embedded, dataset)

    return upload


def counts(series):
    return dict(series.value_counts().rows())


def test_time_to_event(read):
    _, rows = read("cdisc_adtte.xpt")
    assert (rows.height, counts(rows["CNSR"])[0]) == (254, 152)
    risks = {
        arm: 1 - KaplanMeierFitter().fit(part["AVAL"].to_list(), part["CNSR"] == 0).predict(90)
        for (arm,), part in rows.group_by("TRTA")
    }
    assert {arm: round(risk, 2) for arm, risk in risks.items()} == {
        "Placebo": 0.33,
        "Xanomeline Low Dose": 0.76,
        "Xanomeline High Dose": 0.86,
    }


@pytest.mark.slow
def test_subject_level_data_from_upload_to_effect(api, read):
    dataset, rows = read("cdisc_adsl.xpt")
    columns = by_name(dataset)
    assert sorted(counts(rows["TRT01P"]).values()) == [84, 84, 86]
    assert set(rows["DISCONFL"]) == {"Y", None}
    assert min(counts(rows["RACE"]).values()) == 1
    assert (columns["STUDYID"]["type"], columns["TRTSDT"]["type"]) == ("constant", "date")
    assert columns["USUBJID"]["label"] == "Unique Subject Identifier"
    covariates = ["AGE", "SEX", "RACE", "BMIBL", "STUDYID", "TRTSDT", "DTHFL"]
    study = {"subject": "USUBJID", "treatments": ["TRT01P"], "outcomes": ["TRTDUR"]}
    jobs = [
        api.start_fit(dataset, name, study | {"covariates": each})
        for name, each in {"adsl": covariates, "adsl-arm": ["AGE", "ARM"]}.items()
    ]
    ref, with_twin = map(api.finish, jobs)
    cohort = pl.DataFrame(api.table(f"models/{ref}", n=5000))
    assert cohort.schema == rows.select(cohort.columns).schema
    assert set(cohort["DTHFL"]) == {"Y", None}
    assert set(cohort["STUDYID"]) == set(rows["STUDYID"])
    assert not set(cohort["USUBJID"]) & set(rows["USUBJID"])
    means = dict(rows.group_by("TRT01P").agg(pl.col("TRTDUR").mean()).rows())
    effects = api.effects(ref)
    assert len(effects) == 2
    for effect in effects:
        low, high = effect["interval"]
        assert low < means[effect["treated"]["TRT01P"]] - means["Placebo"] < high < 0
    assert "twin_of_treatment" in warned(body(api.get(f"/v1/models/{with_twin}")))
    assert all(effect["interval"][1] < 0 for effect in api.effects(with_twin))


def test_repeated_ordinal_scores(read):
    _, rows = read("cdisc_adqscibc.xpt")
    assert rows.select("USUBJID", "AVISITN").is_duplicated().any()
    kept = rows.filter(pl.col("DTYPE").is_null(), ANL01FL="Y")
    visits = list(counts(kept["USUBJID"]).values())
    assert (kept.height, len(visits), visits.count(1)) == (537, 236, 63)


@pytest.mark.slow
def test_value_labels_from_upload_to_effect(api, read):
    dataset, rows = read("indo_rct.dta")
    assert counts(rows["rx"]) == {"indomethacin": 295, "placebo": 307}
    assert counts(rows.filter(outcome="yes")["rx"]) == {"indomethacin": 27, "placebo": 52}
    covariates = ["age", "gender", "site", "risk"]
    study = {"treatments": ["rx"], "outcomes": ["outcome"], "covariates": covariates}
    ref = api.finish(api.start_fit(dataset, "indo", study))
    (effect,) = api.effects(ref)
    assert effect["treated"] == {"rx": "indomethacin"}
    # Adjustment may move it, but by less than its standard error.
    assert effect["estimate"] == pytest.approx(-0.078, abs=0.027)
    assert set(api.rows(ref).outcome) == {"no", "yes"}


def test_sas_datasets(read):
    _, rows = read("bmt.sas7bdat")
    assert counts(rows["Status"]) == {0: 54, 1: 42, 2: 41}
    _, rows = read("whas500.sas7bdat")
    assert counts(rows["FSTAT"]) == {0: 285, 1: 215}


def test_a_long_workbook(read):
    _, rows = read("resp_gee.xlsx")
    assert (rows["usubjid"].n_unique(), rows["avisitn"].n_unique(), rows.height) == (111, 4, 444)
    assert rows.select("id", "avisitn").is_duplicated().any()


def test_a_messy_workbook(read):
    dataset, rows = read("messy_uc.xlsx")
    assert "'Explainer', 'Codebook', 'Problems'" in warned(dataset)["skipped_sheets"]
    assert (dataset["source"]["header"], rows.height) == (7, 30)
    assert rows.select("pat_id", "start_bp").row(0) == ("001", "114/72")
    assert by_name(dataset)["start_bp"]["type"] == "text"


def test_a_sparse_export(read):
    _, rows = read("redcap_longitudinal.csv")
    assert rows.shape == (18, 125)
    assert sum(rows.null_count().row(0)) > 18 * 125 / 2
