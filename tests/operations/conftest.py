import pytest

from tests.support.operating import bearer, new_key, start_brief_fit, worker_for
from tests.support.server import Server


@pytest.fixture(scope="session")
def guarded(tmp_path_factory):
    """A server with keys, tight limits and no worker. It holds m@1 to m@3."""
    settings = {
        "allowed_hosts": "trials.example",
        "cors_origins": "https://portal.example:443, https://other.example",
        "max_streams": 2,
        "max_queued_requests": 2,
        "queue_seconds": 0.3,
        "max_waits": 1,
        "max_subjects": 10**9,
        "max_queued_jobs": 3,
        "stream_idle_seconds": 5,
        "model_cache_bytes": 700_000,
        "log_level": "debug",
    }
    with Server(tmp_path_factory.mktemp("guarded"), "--no-worker", **settings) as server:
        server.keys = {
            role: new_key(server, role, f"a {role}") for role in ("curator", "reader", "guest")
        }
        server.api.headers.update(bearer(server.keys["curator"]))
        jobs = [start_brief_fit(server.api, "m") for _ in range(3)]
        with worker_for(server, worker_concurrency=1) as server.first_worker:
            for job in jobs:
                server.api.finish(job)
        yield server
