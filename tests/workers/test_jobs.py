"""Jobs on real workers, with the faults that the job design is for."""

import json
import os
import signal
import time

import pytest

from cohortsmith.registry.attempts import Attempt, AttemptLostError
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.versions import VersionContent
from cohortsmith.settings import Settings
from tests.support import studies
from tests.support.operating import events, process_of, worker_for
from tests.support.server import Server, body, is_gone, problem, wait_until

TRAINING = ("covariates", "assignment", "missingness", "outcomes")


def start_long_fit(api, name):
    return api.start_fit(api.upload(studies.clinic(5000, 3)), name, studies.CLINIC)


def wait_for_training(api, job, attempt=1):
    def training():
        now = api.job(job)
        assert now["state"] in ("queued", "running"), now
        return now["attempt"] == attempt and now["stage"] in TRAINING

    wait_until(training, "the fit to train")


def test_progress_is_live_and_the_stream_ends_with_the_job(server):
    api = server.api
    order = {
        "dataset": api.upload(studies.tiny(500))["id"],
        "model": "watched",
        "study": studies.TINY,
    }
    location = api.post("/v1/fits", json=order).headers["location"]
    with api.stream("GET", f"{location}/events") as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        sent = [json.loads(line[5:]) for line in response.iter_lines() if line.startswith("data:")]
    progress = [event["progress"] for event in sent]
    assert progress == sorted(progress)
    assert len({done for done in progress if 0 < done < 1}) >= 2
    assert (
        sent[-1].items()
        >= {
            "state": "succeeded",
            "progress": 1,
            "attempt": 1,
            "result": {"model": "watched@1"},
        }.items()
    )
    assert problem(api.post(f"{location}/cancel"), 409)["code"] == "job_finished"


@pytest.mark.slow
def test_cancelling_stops_the_work_and_leaves_nothing(server):
    api, stored = server.api, server.blobs("models")
    job = start_long_fit(api, "cancelled")
    wait_for_training(api, job)
    child = process_of(server, job)
    problem(api.delete(f"/v1/datasets/{job['request']['dataset']}"), 409)
    assert body(api.post(f"/v1/jobs/{job['id']}/cancel"))["state"] == "cancelled"
    # A child that learns of it before its supervisor does drops the work by itself.
    wait_until(
        lambda: is_gone(child) or events(server, "attempt dropped", job_id=job["id"]),
        "the work to stop",
    )
    assert api.job(job, wait=5)["state"] == "cancelled"
    problem(api.get("/v1/models/cancelled"), 404)
    assert server.blobs("models") == stored


@pytest.mark.slow
def test_an_attempt_that_has_lost_its_job_cannot_make_a_version(server):
    api = server.api
    job = start_long_fit(api, "late")
    wait_for_training(api, job)
    api.post(f"/v1/jobs/{job['id']}/cancel")
    lineage = {
        "dataset": "d",
        "dataset_sha256": "",
        "study": studies.TINY,
        "job": "j",
        "seed": 0,
        "settings": {},
        "device": "cpu",
        "release": "0",
        "subjects_used": 0,
        "subjects_dropped": 0,
    }
    content = VersionContent(description=None, study=studies.TINY, warnings=[], lineage=lineage)
    registry, attempt = Registry(Settings(**server.settings)), Attempt(job["id"], 1)
    with pytest.raises(AttemptLostError):
        registry.versions.create(attempt, "late", content, b"weights")
    registry.versions.discard_unused(attempt)
    registry.database.engine.dispose()
    problem(api.get("/v1/models/late"), 404)
    assert not [blob for blob in server.blobs("models") if job["id"] in blob.name]


@pytest.mark.slow
def test_jobs_wait_for_a_worker_and_survive_its_death(tmp_path):
    with Server(tmp_path, "--no-worker", lease_seconds=3, max_attempts=2) as server:
        api = server.api
        assert problem(api.get("/readyz"), 503)["errors"][0]["loc"] == ["workers"]
        withdrawn, job = start_long_fit(api, "withdrawn"), start_long_fit(api, "doomed")
        api.post(f"/v1/jobs/{withdrawn['id']}/cancel")
        assert api.job(job, wait=0.3)["state"] == "queued"
        folder = server.blobs("datasets")[0].parent
        for name, age in (
            ("old-orphan", 7200),
            ("half-written-orphan#1", 7200),
            ("young-orphan", 0),
        ):
            (folder / name).write_text("left by a crash")
            os.utime(folder / name, (time.time() - age,) * 2)
        for blob in folder.glob("ds_*"):
            os.utime(blob, (time.time() - 7200,) * 2)

        def worker():
            return worker_for(server, shutdown_seconds=0)

        with worker() as stopped:
            wait_for_training(api, job, attempt=1)
            stopped.stop(signal.SIGTERM)
        assert api.job(job)["state"] == "queued", "a worker that is stopped gives its job back"
        with worker() as killed:
            wait_for_training(api, job, attempt=2)
            killed.stop(signal.SIGKILL)
        with worker() as last:
            wait_for_training(api, job, attempt=3)
            process_of(last, job, attempt=3).kill()
            ended = api.job(job, wait=60)
            assert (ended["state"], ended["error"]["code"]) == ("failed", "attempts_exhausted")
            assert "signal 9" in ended["error"]["detail"]
            assert api.fit(studies.tiny(), "next", studies.TINY, training=studies.BRIEF) == "next@1"
        assert api.job(withdrawn).items() >= {"state": "cancelled", "attempt": 0}.items()
        assert len(server.blobs("models")) == 1
        assert [blob.name for blob in server.blobs("datasets") if "orphan" in blob.name] == [
            "young-orphan"
        ]
        assert len(list(folder.glob("ds_*"))) == 3


@pytest.mark.slow
def test_a_failed_fit_says_why_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with Server(tmp_path, device="cuda", max_upload_bytes=10_000) as server:
        api = server.api
        job = api.job(api.start_fit(api.upload(studies.tiny()), "m", studies.TINY), wait=100)
        assert (job["state"], job["error"]["code"], job["result"]) == ("failed", "no_cuda", None)
        assert body(api.get("/v1/models"))["items"] == []
        assert server.blobs("models") == []
        too_large = api.post("/v1/datasets", files={"file": b"a,b\n" + b"1,2\n" * 5000})
        assert "COHORTSMITH_MAX_UPLOAD_BYTES" in problem(too_large, 413)["detail"]
        server.stop(signal.SIGKILL)  # its worker must follow it
