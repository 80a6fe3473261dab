import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cohortsmith import Client, ClientError
from cohortsmith.client import ApiError, JobFailedError, WaitTimeoutError
from tests.client.support import ARM, DRUG, STUDY, awkward_trial


def test_the_client_imports_no_torch_and_no_server(embedded, version):
    script = (
        f"import sys, cohortsmith; c = cohortsmith.Client({embedded.url!r});"
        f"print(c.sample({version.ref!r}, n=3).height, *sys.modules)"
    )
    rows, *modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert rows == "3"
    assert not {"torch", "fastapi", "sqlalchemy", "celery"} & set(modules)


def test_every_kind_of_source_gives_the_same_columns(client, tmp_path):
    frame = awkward_trial(30)
    frame.to_csv(path := tmp_path / "étude #1.csv", index=False)
    sources = [path, path.read_bytes(), io.BytesIO(path.read_bytes()), pl.from_pandas(frame), frame]
    datasets = [client.upload(source) for source in sources]
    assert datasets[0].name == "étude #1.csv"
    for dataset in datasets:
        assert (dataset.rows, [column.name for column in dataset.columns]) == (30, list(frame))
    client.delete_dataset(datasets[0])
    kept = {dataset.id for dataset in client.datasets()}
    assert [dataset.id in kept for dataset in datasets] == [False, True, True, True, True]


def test_a_named_index_is_a_column_and_row_numbers_are_not(client):
    frame = awkward_trial(30).iloc[[5, 1, 2, 9]]
    assert len(client.upload(frame).columns) == 3
    assert client.upload(frame.rename_axis("patient")).columns[0].name == "patient"
    with pytest.raises(ClientError, match="column mixed"):
        client.upload(pd.DataFrame({"mixed": [1, "a"]}))


def test_frames_batches_and_files_hold_the_same_rows(client, version, tmp_path):
    whole = client.sample(version, n=np.int64(40_000), seed=3)
    batches = list(client.sample_batches(version.ref, n=40_000, seed=3))
    written = client.download(version, tmp_path / "rows.parquet", n=40_000, seed=3)
    assert (whole.height, whole.columns) == (40_000, list(awkward_trial()))
    assert len(batches) > 1
    assert whole.equals(pl.concat(batches))
    assert whole.equals(pl.read_parquet(tmp_path / "rows.parquet"))
    assert (written.model, written.seed) == (version.ref, 3)


def test_a_stream_tells_its_seed_and_can_be_left(client, version):
    with client.sample_batches(version, n=10**9) as batches:
        first = next(batches)
    assert first.head(5).equals(client.sample(batches.model, n=5, seed=batches.seed))


def test_effects_and_margins_agree_and_become_frames(client, version):
    (effect,) = (answer := client.effects(version)).effects
    means = dict(client.margins(version).to_frame().select(f"do.{ARM}", "mean").iter_rows())
    assert effect.estimate == pytest.approx(2, abs=0.3)
    assert means[DRUG] - means["placebo"] == pytest.approx(effect.estimate, abs=0.01)
    assert answer.to_frame().select("interval.low", "interval.high").row(0) == effect.interval


def test_a_derived_version_has_its_effect_and_a_bar_shows_the_wait(embedded, version, capsys):
    margin = {"y": {"measure": "difference", "value": 0.5}}
    with Client(embedded.url, progress=True) as client:
        derived = client.derive(version, model="awkward-half", margin=margin)
        assert client.effects(derived).effects[0].estimate == pytest.approx(0.5, abs=0.01)
        assert client.set_alias(derived, "half").aliases == ["half"]
        client.delete_alias(derived.name, "half")
        client.delete_version(derived)
        assert "awkward-half" not in [model.name for model in client.models()]
    printed = capsys.readouterr()
    assert ("100%" in printed.err, printed.out) == (True, "")


def test_a_refusal_is_the_servers_own_explanation(client, api, version):
    order = {"treatments": ["arms"], "outcomes": ["why"]}
    with pytest.raises(ApiError) as caught:
        client.fit(version.lineage["dataset"], "never", **order)
    direct = api.post(
        "/v1/fits", json={"dataset": version.lineage["dataset"], "model": "never", "study": order}
    ).json()
    error = pickle.loads(pickle.dumps(caught.value))
    assert (str(error), error.code, error.status) == (direct["detail"], direct["code"], 422)
    assert [fault.model_dump() for fault in error.errors] == direct["errors"]


@pytest.mark.parametrize("alias", ["..", "", "a/../.."])
def test_a_name_cannot_lead_to_another_route(client, version, alias):
    with pytest.raises(ClientError, match="cannot be a name"):
        client.delete_alias(version.ref, alias)


def test_a_key_from_the_environment_and_a_job_that_never_runs(keyed, monkeypatch):
    monkeypatch.setenv("COHORTSMITH_URL", keyed.url)
    monkeypatch.setenv("COHORTSMITH_KEY", keyed.keys["curator"] + "\n")
    with Client() as client:
        job = client.start_fit(awkward_trial(), "idle", **STUDY)
        with pytest.raises(WaitTimeoutError, match="still queued"):
            client.wait(job, timeout=0.2)
        client.cancel(job)
        with pytest.raises(JobFailedError, match="cancelled"):
            client.wait(job.id)
    with pytest.raises(ClientError, match="characters") as caught:
        Client(key="secret\r\nX-Other: 1")
    assert "secret" not in str(caught.value)
