"""A trial of several tables on a real server: from its uploads to samples and an archive."""

import io

import pandas as pd
import pyreadstat
import pytest

from tests.support.in_process import InProcess
from tests.support.linked import trial_files, trial_tables, uploaded_trial
from tests.support.server import body, problem

ITEMS = ["PAIN", "FATIGUE", "SLEEP", "STIFF", "MOOD"]


@pytest.fixture(scope="module")
def uploaded(api):
    return uploaded_trial(api, 120)


@pytest.fixture(scope="module")
def ref(api, uploaded):
    dataset, study = uploaded
    return api.finish(api.start_fit(dataset, "linked", study, training={"max_steps": 20}))


def tables_of(api, ref, n=120, **fields):
    return trial_tables(api, n, f"/v1/models/{ref}", **fields)


def totals_less_items(assessments):
    scores = assessments[assessments.minutes.isna()].pivot(
        index=["patient_id", "week"], columns="measure", values="result"
    )
    return (scores.SYMPTOMS - scores[ITEMS].sum(axis=1, skipna=False)).dropna()


def test_every_table_comes_back_with_the_same_subjects(api, ref):
    real, made = trial_tables(api, 120), tables_of(api, ref)
    assert {name: dict(rows.dtypes.astype(str)) for name, rows in made.items()} == {
        name: dict(rows.dtypes.astype(str)) for name, rows in real.items()
    }
    subjects = made["subjects"].set_index("patient_id")
    for rows in made.values():
        for name in rows.columns.intersection(subjects.columns):
            assert rows[name].equals(rows.patient_id.map(subjects[name]))
    assert (totals_less_items(made["assessments"]) == 0).all()
    part = api.rows(ref, table="adverse_events", n=30, offset=50)
    whole = made["adverse_events"][made["adverse_events"].patient_id.isin(subjects.index[50:80])]
    pd.testing.assert_frame_equal(part, whole.reset_index(drop=True))
    assert list(api.rows(ref, n=1)) == list(real["subjects"])


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"table": "adverse"}, "Did you mean 'adverse_events'?"),
        ({"table": "*", "columns": ["arm"]}, "chooses from one table"),
        ({"table": "rescue", "columns": ["SYMPTOMS"]}, "There is no column"),
        ({"potential_outcomes": {"a": {}}}, "Ask for the table 'assessments'"),
    ],
)
def test_a_request_that_fits_no_table_is_refused(api, ref, fields, words):
    assert words in problem(api.post(f"/v1/models/{ref}/samples", json=fields), 422)["detail"]


def test_nothing_private_is_made_of_several_tables(api, ref, uploaded):
    privacy = {"epsilon": 1, "delta": 1e-6, "domain": {"age": {"min": 0, "max": 100}}}
    order = {"dataset": uploaded[0]["id"], "model": "x", "study": uploaded[1], "privacy": privacy}
    assert "takes no `tables`" in problem(api.post("/v1/fits", json=order), 422)["detail"]
    refused = api.post(f"/v1/models/{ref}/derive", json={"privacy": privacy})
    assert "linked or stacked tables" in problem(refused, 422)["detail"]


@pytest.mark.slow
def test_a_chosen_effect_is_true_of_the_total_and_its_items(api, ref):
    margin = {"SYMPTOMS": {"measure": "difference", "value": -1.25}}
    chosen = api.finish(body(api.post(f"/v1/models/{ref}/derive", json={"margin": margin}), 202))
    (effect,) = api.effects(chosen, times=[12])
    assert effect["estimate"] == pytest.approx(-1.25, abs=1e-3)
    arms = {"on": effect["treated"], "off": effect["control"]}
    rows = api.rows(chosen, table="assessments", n=4000, censoring=False, potential_outcomes=arms)
    last = rows[(rows.week == 12) & (rows.measure == "SYMPTOMS")]
    assert (last.result_on - last.result_off).mean() == pytest.approx(-1.25, abs=0.1)
    assert rows.result_on.count() == (rows.measure == "SYMPTOMS").sum()
    assert totals_less_items(rows).abs().max() < 1e-6


@pytest.mark.slow
def test_an_archive_and_a_power_study_take_such_a_version(api, ref):
    archive = api.get(f"/v1/models/{ref}/archive").content
    copy = body(api.post("/v1/models/linked-copy/versions", content=archive), 201)
    assert copy["rules"] == body(api.get(f"/v1/models/{ref}"))["rules"]
    sources = (f"/v1/models/{each}" for each in (ref, "linked-copy@1"))
    first, second = (trial_files(api, 20, "csv", source) for source in sources)
    assert first == second
    job = body(api.post(f"/v1/models/{ref}/power", json={"n": [20, 400], "replicates": 200}), 202)
    small, large = api.job(job, wait=170)["result"]["power"]
    assert small["power"] < large["power"]


@pytest.mark.slow
@pytest.mark.parametrize("format", ["xpt", "dataset-json", "xlsx", "dta", "sav", "ndjson", "arrow"])
def test_each_format_holds_every_table_even_an_empty_one(api, ref, format, tmp_path):
    events = api.rows(ref, table="adverse_events", n=50)
    offset = min(set(range(1, 51)) - set(events.patient_id)) - 1
    for n in (1, 20):
        files = trial_files(api, n, format, f"/v1/models/{ref}", offset=offset)
        assert len(files) == 4
    if format == "xpt":
        rows, meta = pyreadstat.read_xport(io.BytesIO(files["assessments.xpt"]))
        assert len(rows) == len(api.rows(ref, table="assessments", n=20, offset=offset))
        assert meta.table_name.upper() == "ASSESSME"


@pytest.mark.slow
def test_it_runs_on_postgresql_and_redis(scaled_out):
    api = scaled_out.api
    dataset, study = uploaded_trial(api, 120)
    ref = api.finish(api.start_fit(dataset, "linked", study, training={"max_steps": 20}))
    assert (totals_less_items(tables_of(api, ref)["assessments"]) == 0).all()


def test_a_linked_dataset_cannot_be_deleted_while_a_fit_needs_it(tmp_path):
    with InProcess(tmp_path) as server:  # it has no worker, so the fit stays queued
        dataset, study = uploaded_trial(server.api, 60)
        job = server.api.start_fit(dataset, "waiting", study)
        path = f"/v1/datasets/{study['tables']['adverse_events']['dataset']}"
        assert job["id"] in problem(server.api.delete(path), 409)["detail"]
        body(server.api.post(f"/v1/jobs/{job['id']}/cancel"))
        assert server.api.delete(path).status_code == 204
