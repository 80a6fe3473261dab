import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import pytest

from cohortsmith.registry.callers import Caller, Role, current_caller
from cohortsmith.registry.creation import Retry
from tests.support import studies
from tests.support.in_process import InProcess
from tests.support.operating import bearer, key_id, logged, metric, new_key, registry_of
from tests.support.server import body, problem, wait_until

ENDLESS = "/v1/models/m/samples?n=1000000000"


def wait_until_free(api, limit):
    wait_until(lambda: metric(api, "limit_in_use", limit=limit) == 0, f"the {limit} to be freed")


@contextmanager
def reading(api, path):
    """A client that keeps reading until the block ends, and then goes away."""
    leave = threading.Event()
    with api.stream("GET", path) as response, ThreadPoolExecutor() as pool:
        assert response.status_code == 200
        pool.submit(lambda: any(leave.is_set() for _ in response.iter_raw()))
        try:
            yield
        finally:
            leave.set()


@pytest.mark.parametrize("path", ["models/m", "benchmarks/rct"])
def test_too_many_subjects_are_refused_with_the_limit(guarded, path):
    refused = problem(guarded.api.get(f"/v1/{path}/samples?n=1000000001"), 422)
    assert refused["errors"][0]["loc"] == ["query", "n"]
    assert "1,000,000,000" in refused["detail"]


def test_streams_are_limited_and_a_client_that_leaves_frees_its_place(guarded):
    api = guarded.api
    wait_until_free(api, "streams")
    with reading(api, ENDLESS), reading(api, ENDLESS):
        refused = api.post("/v1/models/m/effects")
        body(api.get("/v1/models/m"))
    assert problem(refused, 429)["code"] == "too_many_streams"
    assert "none has ended for 0.3 seconds" in refused.text
    assert refused.headers["retry-after"] == "1"
    wait_until_free(api, "streams")
    body(api.post("/v1/models/m/effects"))


def test_a_queued_request_keeps_its_body_and_one_whose_client_leaves_gives_way(tmp_path):
    path = "/v1/benchmarks/rct/samples"
    with (
        InProcess(tmp_path, max_streams=1, max_queued_requests=1) as server,
        ThreadPoolExecutor() as pool,
    ):
        api = server.api

        def wait_for_queue(length):
            wait_until(
                lambda: metric(api, "limit_waiting", limit="streams") == length, "the queue", 10
            )

        with api.stream("GET", f"{path}?n=1000000000"):
            with socket.create_connection((api.base_url.host, api.base_url.port)) as leaving:
                leaving.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
                wait_for_queue(1)
                assert "queue is full" in problem(api.get(path), 429)["detail"]
            wait_for_queue(0)
            queued = pool.submit(api.table, "benchmarks/rct", n=7)
            wait_for_queue(1)
        assert len(queued.result()) == 7


@pytest.mark.slow
def test_a_client_that_stops_reading_loses_its_place(guarded):
    with guarded.api.stream("GET", ENDLESS) as response:
        line = logged(guarded, "request", request_id=response.headers["x-request-id"])
        assert line["cut"] == "its client stopped reading"
        wait_until_free(guarded.api, "streams")
        with pytest.raises(httpx.TransportError):
            response.read()


@pytest.fixture
def queue_fit(guarded):
    """Queues fits for a key, and cancels them afterwards."""
    api, made = guarded.api, []
    order = {"dataset": api.upload(studies.tiny())["id"], "model": "q", "study": studies.TINY}

    def queue(key, **headers):
        made.append(api.post("/v1/fits", json=order, headers=bearer(key) | headers))
        return made[-1]

    yield queue
    for response in made:
        if response.status_code == 202:
            api.post(f"{response.headers['location']}/cancel")


def test_each_key_has_a_limit_of_queued_jobs_which_reports_do_not_use(guarded, queue_fit):
    key = new_key(guarded, "curator")
    token = current_caller.set(Caller(key_id(key), Role.CURATOR, "request"))
    with registry_of(guarded) as registry:
        reports = [registry.jobs.submit("report", {}, None, Retry.of(None)) for _ in range(4)]
    current_caller.reset(token)

    first = body(queue_fit(key, **{"Idempotency-Key": "first"}), 202)
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(queue_fit, [key] * 6))
    assert sorted(answer.status_code for answer in answers) == [202, 202, 429, 429, 429, 429]
    refused = queue_fit(key)
    assert problem(refused, 429)["code"] == "too_many_jobs"
    assert int(refused.headers["retry-after"]) > 0
    assert body(queue_fit(key, **{"Idempotency-Key": "first"}), 202)["id"] == first["id"]
    body(queue_fit(guarded.keys["curator"]), 202)
    assert metric(guarded.api, "queue_waiting", queue="fits") == 4
    assert metric(guarded.api, "queue_oldest_seconds", queue="fits") > 0

    for job in (first["id"], *(report.id for report in reports)):
        body(guarded.api.post(f"/v1/jobs/{job}/cancel"))
    body(queue_fit(key), 202)


def test_waits_are_limited_and_end_when_their_client_leaves(guarded, queue_fit):
    api, job = guarded.api, queue_fit(guarded.keys["curator"]).headers["location"]
    with api.stream("GET", f"{job}/events"):
        assert problem(api.get(f"{job}?wait=1"), 429)["code"] == "too_many_waits"
    wait_until_free(api, "waits")
    with pytest.raises(httpx.ReadTimeout):
        api.get(f"{job}?wait=3600", timeout=1)
    wait_until_free(api, "waits")


def test_the_cache_of_models_is_used_and_bounded(guarded):
    api = guarded.api

    def loads(*versions):
        before = metric(api, "model_loads_total")
        for version in versions:
            assert len(api.rows(f"m@{version}", n=1)) == 1
            assert 0 < metric(api, "model_cache_bytes") <= 700_000
        return metric(api, "model_loads_total") - before

    loads(1, 2, 3)
    assert loads(3, 3) == 0
    assert loads(1) == 1, "three do not fit, so the oldest was dropped"
