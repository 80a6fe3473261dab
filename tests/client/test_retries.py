"""The client behind a proxy that loses, delays and cuts the real server's answers."""

import pytest

from cohortsmith import Client, ClientError
from cohortsmith.client import ApiError, IncompleteError, UnreachableError
from tests.client.support import awkward_trial


@pytest.fixture
def shaky(proxy):
    with Client(proxy.url, retries=1) as client:
        yield client


@pytest.fixture
def impatient(proxy):
    with Client(proxy.url, retries=0) as client:
        yield client


def test_an_upload_whose_answer_is_lost_is_made_once(shaky, proxy, client):
    proxy.plan("/datasets", "lost")
    dataset = shaky.upload(awkward_trial(30), name="sent-twice")
    assert proxy.seen == 2
    assert [d.id for d in client.datasets() if d.name == "sent-twice"] == [dataset.id]

    proxy.plan("/datasets", "lost")
    with pytest.raises(UnreachableError):
        shaky.delete_dataset(dataset)
    assert proxy.seen == 1


def test_a_job_is_made_once_and_its_wait_outlasts_an_outage(shaky, proxy, client, version):
    proxy.plan("/derive", "lost")
    job = shaky.start_derive(version, model="made-once", assignment={"strength": 0})
    assert [j.id for j in client.jobs() if j.request.get("model") == "made-once"] == [job.id]
    proxy.plan("/jobs", "busy", "lost", "busy")
    queued = job.model_copy(update={"state": "queued"})
    assert shaky.wait(queued).result == {"model": "made-once@1"}
    assert not proxy.faults


def test_a_busy_server_is_asked_again_and_a_refusal_is_not(shaky, proxy, version):
    proxy.plan("/models", "busy")
    assert shaky.version(version.ref).name == version.name
    proxy.plan("/models", "busy", "busy")
    with pytest.raises(ApiError, match="503 Service Unavailable"):
        shaky.models()
    proxy.plan("/models")
    with pytest.raises(ApiError, match="absent"):
        shaky.version("absent")
    assert proxy.seen == 1


@pytest.mark.parametrize("fault", ["cut", "trimmed", "unended"])
def test_cut_batches_raise(impatient, proxy, version, fault):
    proxy.plan("/samples", fault)
    with pytest.raises(IncompleteError):
        list(impatient.sample_batches(version, n=20_000))


@pytest.mark.parametrize("fault", ["cut", "trimmed"])
@pytest.mark.parametrize("format", ["csv", "ndjson", "arrow", "parquet"])
def test_a_cut_download_leaves_the_old_file(impatient, proxy, version, tmp_path, format, fault):
    (target := tmp_path / f"rows.{format}").write_text("old")
    proxy.plan("/samples", fault)
    with pytest.raises(IncompleteError):
        impatient.download(version, target, seed=0)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {target.name: "old"}


def test_a_cut_stream_is_fetched_anew(shaky, proxy, client, version, tmp_path):
    proxy.plan("/samples", "cut", None, "cut")
    assert shaky.sample(version, seed=1).equals(client.sample(version, seed=1))
    shaky.download(version, tmp_path / "second.csv", seed=1)
    client.download(version, tmp_path / "first.csv", seed=1)
    assert proxy.seen == 4
    assert (tmp_path / "second.csv").read_bytes() == (tmp_path / "first.csv").read_bytes()


def test_another_sites_page_is_not_taken_for_an_answer(shaky, proxy, tmp_path):
    proxy.plan("", "page", "page")
    for call in (shaky.models, lambda: shaky.download("m", tmp_path / "rows.csv")):
        with pytest.raises(ClientError, match="Check the address"):
            call()
    assert not list(tmp_path.iterdir())
