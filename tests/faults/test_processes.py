"""Whichever process dies, hangs or is stopped, a job ends in one version or one clear failure."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import psutil
import pytest

from cohortsmith.registry.creation import Retry
from tests.support import studies
from tests.support.cluster import frozen
from tests.support.deriving import derive
from tests.support.operating import (
    events,
    logged,
    metric,
    not_ready,
    process_of,
    registry_of,
    versions_of,
)
from tests.support.server import Server, body, is_gone, problem, wait_until

pytestmark = pytest.mark.slow


def test_a_job_whose_process_is_killed_is_run_again(cluster):
    with cluster.fit_in_flight("child") as job:
        process_of(cluster.worker, job).kill()
    assert cluster.assert_one_version(job) == 2
    assert cluster.blobs_of(job) == [f"{job['id']}-2.zip"]


def test_a_job_that_always_kills_its_process_stops_being_retried(cluster):
    lost = metric(cluster.api, "attempts_lost")
    with cluster.fit_in_flight("poison") as job:
        for attempt in (1, 2, 3):
            process_of(cluster.worker, job, attempt).kill()
        ended = cluster.assert_one_failure(job, "attempts_exhausted")
    assert "tried 3 time(s)" in ended["error"]["detail"]
    cluster.assert_one_version(cluster.fit("after-poison"))
    assert cluster.api.job(job)["attempt"] == 3
    assert metric(cluster.api, "attempts_lost") == lost + 3


def test_a_killed_workers_job_goes_to_another(cluster):
    with cluster.fit_in_flight("orphaned") as job:
        cluster.worker.stop(signal.SIGKILL)  # which fails unless its children follow
    wait_until(lambda: not_ready(cluster.api) == {"workers"}, "the worker to be missed")
    logged(cluster.add_worker(), "lease expired", job_id=job["id"])
    assert cluster.assert_one_version(job) == 2


@pytest.mark.parametrize("with_its_child", [False, True])
def test_a_worker_that_wakes_after_losing_its_lease_changes_nothing(cluster, with_its_child):
    """A running child races for the version. A frozen one is left holding the model's lock."""
    sleeper = cluster.worker
    with ExitStack() as asleep:
        with cluster.fit_in_flight(f"sleeper-{with_its_child}") as job:
            child = process_of(sleeper, job)
            asleep.enter_context(
                frozen(psutil.Process(sleeper.process.pid), *[child] * with_its_child)
            )
            cluster.add_worker()
            cluster.wait_for_blob(job, attempt=2)
        assert cluster.assert_one_version(job) == 2
    assert logged(sleeper, "attempt ended", job_id=job["id"])["state"] == "superseded"
    assert cluster.assert_one_version(job) == 2
    assert cluster.blobs_of(job) == [f"{job['id']}-2.zip"]


def test_a_job_outlives_the_api_that_accepted_it(cluster):
    other = cluster.add_api()
    with cluster.fit_in_flight("api-killed", other.api) as job:
        other.stop(signal.SIGKILL)
    assert cluster.assert_one_version(job) == 1


def test_each_queue_has_its_own_slots_and_workers_and_a_fit_has_a_deadline(cluster):
    with cluster.fit_in_flight("long") as fit, registry_of(cluster.server) as registry:
        waiting = cluster.fit("waiting")
        short = registry.jobs.submit("of-a-later-release", {}, None, Retry.of(None)).model_dump()
        assert cluster.api.job(short, wait=170)["error"]["code"] == "unknown_job_kind"
        assert [cluster.api.job(job)["state"] for job in (fit, waiting)] == ["running", "queued"]

        gpu = cluster.add_worker(worker_queues="fits", fit_seconds=0.1)
        detail = cluster.assert_one_failure(waiting, "deadline_exceeded")["error"]["detail"]
        assert "COHORTSMITH_FIT_SECONDS" in detail
        for _ in range(4):
            short = registry.jobs.submit("another", {}, None, Retry.of(None)).model_dump()
            assert cluster.api.job(short, wait=170)["state"] == "failed"
        assert [line["job_id"] for line in events(gpu, "attempt started")] == [waiting["id"]]
        assert [metric(cluster.api, "queue_slots", queue=q) for q in ("fits", "short")] == [2, 1]
    assert cluster.assert_one_version(fit) == 1


def test_a_derivation_does_not_wait_for_a_report(cluster):
    api = cluster.api
    cluster.assert_one_version(cluster.fit("reported"))
    with cluster.connect(application_name="gate") as gate, registry_of(cluster.server) as registry:
        cluster.stop_workers()
        report = registry.reports.request(registry.versions.get("reported")).model_dump()
        gate.execute("LOCK TABLE reports IN EXCLUSIVE MODE")  # so the report cannot end
        logged(cluster.add_worker(), "attempt started", job_id=report["id"], queue="reports")
        assert derive(api, "reported", margin={"y": {"measure": "difference", "value": 1}})
        assert api.job(report)["state"] == "running"
    assert api.finish(report) == "reported@1"


def test_a_worker_stops_while_the_database_is_frozen(cluster):
    postgres = psutil.Process(cluster.postgres.process.pid)
    with cluster.fit_in_flight("unreturned") as job, frozen(postgres), frozen(*postgres.children()):
        cluster.worker.stop(signal.SIGTERM)
    assert cluster.worker.process.returncode == 0
    cluster.add_worker()
    assert cluster.assert_one_version(job) == 2


def test_a_stopping_worker_finishes_its_job_and_takes_no_other(cluster):
    cluster.stop_workers()
    worker = cluster.add_worker(shutdown_seconds=150)
    with cluster.fit_in_flight("finished") as job:
        later = cluster.fit("left")
        worker.process.terminate()
        wait_until(lambda: not_ready(cluster.api) == {"workers"}, "the worker to withdraw")
    assert worker.process.wait(120) == 0
    assert cluster.assert_one_version(job) == 1
    assert cluster.api.job(later).items() >= {"state": "queued", "attempt": 0}.items()
    body(cluster.api.post(f"/v1/jobs/{later['id']}/cancel"))


def test_a_server_killed_in_mid_fit_finishes_it_when_it_is_back(tmp_path):
    with Server(tmp_path, lease_seconds=6) as server:
        job = server.api.start_fit(server.api.upload(studies.tiny(2000)), "m", studies.TINY)
        child = process_of(server, job)
        family = server.descendants()
        wait_until(lambda: server.api.job(job)["progress"] > 0, "the fit to train")
        for process in (server.process, *family, child):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        wait_until(lambda: all(map(is_gone, family)), "everything to die")
    with Server(tmp_path, lease_seconds=6) as server:
        assert server.api.finish(job) == "m@1"
        assert server.api.job(job)["attempt"] == 2
        assert len(versions_of(server.api, "m")) == 1


def test_a_stopping_api_tells_those_who_wait_to_come_back(cluster):
    other = cluster.add_api()
    with cluster.fit_in_flight("awaited") as job, ThreadPoolExecutor() as pool:
        waiting = pool.submit(other.api.get, f"/v1/jobs/{job['id']}?wait=170")
        wait_until(lambda: metric(other.api, "limit_in_use", limit="waits"), "the wait")
        other.process.terminate()
        assert problem(waiting.result(), 503)["code"] == "shutting_down"
    assert other.process.wait(60) == 0
    assert cluster.assert_one_version(job) == 1
