"""Redis, the database or storage fails; /readyz says which, and no accepted job is lost."""

import resource

import psutil
import pytest
import redis

from tests.support import studies
from tests.support.cluster import frozen
from tests.support.operating import bearer, events, metric, not_ready, process_of, registry_of
from tests.support.server import body, problem, wait_until

pytestmark = pytest.mark.slow

CUT = (
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname LIKE 'test%' "
    "AND pid <> pg_backend_pid() AND application_name <> 'gate'"
)


def assert_metrics_without_database(cluster):
    text = cluster.api.get("/metrics", headers=bearer(cluster.settings["metrics_key"])).text
    assert "cohortsmith_database_up 0.0" in text
    assert "cohortsmith_requests_total{" in text
    assert "cohortsmith_jobs" not in text


def test_a_message_delivered_twice_makes_one_version(cluster):
    with registry_of(cluster.server) as registry:
        with cluster.fit_in_flight("twice") as job:
            cluster.add_worker()
            assert all(registry.broker.publish(job["id"], "fits") for _ in range(4))
        cluster.api.finish(job)
        assert registry.broker.publish(job["id"], "fits")
    cluster.assert_one_version(cluster.fit("after-twice"))
    assert cluster.assert_one_version(job) == 1


def test_a_job_whose_message_is_flushed_still_runs(cluster):
    cluster.stop_workers()
    job = cluster.fit("flushed")
    with redis.from_url(cluster.settings["broker_url"]) as broker:
        (queue,) = broker.keys("cohortsmith.*.fits")
        assert broker.llen(queue) >= 1
        broker.flushall()
    cluster.add_worker()
    assert cluster.assert_one_version(job) == 1


def test_jobs_survive_a_restart_of_redis(cluster):
    with cluster.fit_in_flight("before-restart") as running:
        cluster.redis.process.kill()
        cluster.redis.process.wait()
        assert "broker" in not_ready(cluster.api)
    assert cluster.assert_one_version(running) == 1
    accepted = cluster.fit("during-restart")
    cluster.restart_redis()
    assert cluster.assert_one_version(accepted) == 1
    assert cluster.assert_one_version(cluster.fit("after-restart")) == 1


def test_jobs_run_while_redis_is_frozen(cluster):
    with frozen(psutil.Process(cluster.redis.process.pid)):
        job = cluster.fit("frozen")
        assert "broker" in not_ready(cluster.api)
        assert cluster.assert_one_version(job) == 1


def test_a_fit_survives_the_loss_of_the_database(cluster):
    api, name = cluster.api, cluster.settings["database_url"].rpartition("/")[2]
    with cluster.fit_in_flight("cut") as job:
        cluster.sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false", "postgres")
        try:
            assert len(cluster.sql(CUT, "postgres")) >= 3
            refused = api.get("/v1/models")
            assert "database" in not_ready(api)
            body(api.get("/healthz"))
            assert_metrics_without_database(cluster)
            wait_until(lambda: events(cluster.worker, "a sweep failed"), "the worker to notice")
        finally:
            cluster.sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true", "postgres")
    assert problem(refused, 503)["code"] == "database_unavailable"
    assert "retry-after" in refused.headers
    assert cluster.assert_one_version(job) == 2


def test_idle_connections_that_are_cut_fail_no_request(cluster):
    assert cluster.sql(CUT, "postgres")
    assert cluster.assert_one_version(cluster.fit("reconnected")) == 1


def test_readiness_answers_while_the_database_is_frozen(cluster):
    postgres = psutil.Process(cluster.postgres.process.pid)
    with frozen(postgres), frozen(*postgres.children()):
        assert "database" in not_ready(cluster.api)
        body(cluster.api.get("/healthz"))
        assert_metrics_without_database(cluster)
    wait_until(lambda: metric(cluster.api, "database_up"), "the database's metrics")


def test_nothing_is_released_that_cannot_be_audited(cluster):
    cluster.assert_one_version(cluster.fit("unaudited"))
    name = cluster.settings["database_url"].rpartition("/")[2]
    cluster.sql(f"ALTER DATABASE {name} SET default_transaction_read_only = on", "postgres")
    try:
        cluster.sql(CUT, "postgres")
        body(cluster.api.get("/v1/models/unaudited"))
        problem(cluster.api.get("/v1/models/unaudited/samples"), 503)
        assert "database" in not_ready(cluster.api)
    finally:
        cluster.sql(f"ALTER DATABASE {name} RESET default_transaction_read_only", "postgres")
        cluster.sql(CUT, "postgres")


def test_a_disk_that_fills_in_mid_write_fails_the_job_and_keeps_no_part(cluster):
    """A limit on the size of files makes the kernel refuse the write, even to root."""
    with cluster.fit_in_flight("had-room") as before:
        job = cluster.fit("no-room")  # the same process goes on to this one
        process = process_of(cluster.worker, before)
        process.rlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    ended = cluster.assert_one_failure(job, "storage_unavailable")
    process.kill()
    assert "File too large" in ended["error"]["detail"]
    assert cluster.assert_one_version(before) == 1


def test_unwritable_storage_refuses_uploads_and_accepts_nothing(cluster):
    api, folder = cluster.api, cluster.server.blobs("datasets")[0].parents[1]
    datasets = body(api.get("/v1/datasets"))
    aside = folder.rename(folder.with_name("aside"))
    folder.write_text("not a folder, which stops root too")
    try:
        refused = api.post("/v1/datasets", content=studies.tiny().to_csv(index=False))
        assert "storage" in not_ready(api)
    finally:
        folder.unlink()
        aside.rename(folder)
    assert problem(refused, 503)["code"] == "storage_unavailable"
    assert body(api.get("/v1/datasets")) == datasets
