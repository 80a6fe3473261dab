"""A scaled-out installation whose every part belongs to the test, and so may be broken."""

import signal
from contextlib import ExitStack, contextmanager, suppress

import psutil
import psycopg

from tests.support import studies
from tests.support.operating import (
    logged,
    not_ready,
    start_brief_fit,
    versions_of,
    worker_for,
)
from tests.support.server import Server, wait_until
from tests.support.services import new_database, postgres_server, redis_server, redis_url


class Cluster:
    """An API process, and a worker with one slot for fits, on PostgreSQL and Redis."""

    def __init__(self, stack, folder):
        self._stack, self.folder = stack, folder
        self.postgres = stack.enter_context(postgres_server())
        self.redis = stack.enter_context(redis_server())
        self.settings = {
            "database_url": new_database(self.postgres),
            "broker_url": redis_url(self.redis),
            "lease_seconds": 6,
            "worker_concurrency": 1,
            "shutdown_seconds": 0,
            "metrics_key": "for-prometheus-alone",
        }
        self.server, self.workers = self.add_api(), []
        self.api = self.server.api
        self.dataset = self.api.upload(studies.tiny())

    def add_api(self, **settings):
        server = Server(self.folder, "--no-worker", **self.settings | settings)
        return self._stack.enter_context(server)

    def add_worker(self, **settings):
        self.workers.append(self._stack.enter_context(worker_for(self.server, **settings)))
        logged(self.workers[-1], "worker ready")
        return self.workers[-1]

    def stop_workers(self, keep=0):
        alive = [worker for worker in self.workers if worker.process.poll() is None]
        for worker in alive[keep:]:
            worker.stop(signal.SIGTERM)
        self.workers = alive[:keep]

    def mend(self):
        self.stop_workers(keep=1)
        self.worker = self.workers[0] if self.workers else self.add_worker()
        wait_until(lambda: not not_ready(self.api), "readiness")

    def restart_redis(self):
        self.redis = self._stack.enter_context(redis_server(self.redis.port, self.redis.password))

    def connect(self, database=None, **options):
        named = {"dbname": database} if database else {}
        return psycopg.connect(self.settings["database_url"], **named, **options)

    def sql(self, statement, database=None):
        with self.connect(database, autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def fit(self, name):
        return start_brief_fit(self.api, name, self.dataset)

    def blobs_of(self, job):
        return [blob.name for blob in self.server.blobs("models") if job["id"] in blob.name]

    @contextmanager
    def fit_in_flight(self, name, api=None):
        """Holds a fit at its worst moment: its blob is written, and its version is not."""
        with self.connect(application_name="gate") as gate:
            gate.execute("LOCK TABLE models IN EXCLUSIVE MODE")
            job = start_brief_fit(api or self.api, name, self.dataset)
            self.wait_for_blob(job, attempt=1)
            blocked = "SELECT 1 FROM pg_locks WHERE NOT granted AND relation = 'models'::regclass"
            wait_until(lambda: self.sql(blocked), "the fit to ask for its number")
            yield job

    def wait_for_blob(self, job, attempt):
        wait_until(lambda: f"{job['id']}-{attempt}.zip" in self.blobs_of(job), "the fit's blob")

    def assert_one_version(self, job):
        name = job["request"]["model"]
        assert self.api.finish(job) == f"{name}@1"
        assert [version["lineage"]["job"] for version in versions_of(self.api, name)] == [job["id"]]
        assert len(self.api.rows(name, n=5)) == 5
        return self.api.job(job)["attempt"]

    def assert_one_failure(self, job, code):
        ended = self.api.job(job, wait=170)
        assert (ended["state"], ended["error"]["code"], ended["result"]) == ("failed", code, None)
        assert versions_of(self.api, job["request"]["model"]) == []
        wait_until(lambda: not self.blobs_of(job), "its blobs to go")
        return ended


@contextmanager
def running_cluster(folder):
    with ExitStack() as stack:
        yield Cluster(stack, folder)


@contextmanager
def frozen(*processes):
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()
