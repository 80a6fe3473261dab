"""One `serve` with several API processes is one server: in its limits, its metrics and its end."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import psutil
import pytest

from cohortsmith.api.serving.capacity import default_processes
from tests.support import studies
from tests.support.cluster import frozen
from tests.support.operating import events, logged, metric, start_brief_fit
from tests.support.server import Server, body, is_gone, problem, wait_until

SMALL, ENDLESS = "/v1/benchmarks/rct/samples?n=10", "/v1/benchmarks/rct/samples?n=1000000000"


def api_processes(server, started=2):
    wait_until(lambda: len(events(server, "API process started")) >= started, "the API's processes")
    pids = [line["pid"] for line in events(server, "API process started")]
    return [psutil.Process(pid) for pid in pids if psutil.pid_exists(pid)]


def client_of(stack, server, other):
    """Connected to the one process that is not `other`, for as long as it keeps asking."""
    client = stack.enter_context(httpx.Client(base_url=server.url, timeout=120, trust_env=False))
    with frozen(other):
        body(client.get("/healthz"))
    return client


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    settings = {"max_streams": 2, "max_queued_requests": 60, "queue_seconds": 120}
    with Server(tmp_path_factory.mktemp("pair"), "--processes", "2", **settings) as server:
        server.api.headers["Connection"] = "close"
        server.api.finish(start_brief_fit(server.api, "m"))
        yield server


def wait_for(server, name, count):
    wait_until(lambda: metric(server.api, name, limit="streams") == count, f"{name} to be {count}")


@pytest.mark.slow
def test_each_process_serves_the_same_rows_and_reports_the_sum_of_both(pair):
    route = "/v1/models/{ref}/samples"
    one, other = api_processes(pair)
    with ExitStack() as stack:
        clients = [client_of(stack, pair, process) for process in (one, other)]
        rows = {c.get("/v1/models/m/samples?seed=1").raise_for_status().text for c in clients}
        assert len(rows) == 1
        for client in clients:
            wait_until(
                lambda c=client: metric(c, "requests_total", route=route) == 2, "both counts"
            )
            assert metric(client, "model_loads_total") == 2
            assert "\nprocess_resident_memory_bytes " in client.get("/metrics").text
            body(client.post("/v1/datasets", content=studies.tiny().to_csv(index=False)), 201)


@pytest.mark.slow
def test_fifty_clients_wait_their_turn_and_none_is_refused(pair):
    def pull(_):
        with httpx.Client(base_url=pair.url, timeout=120, trust_env=False) as client:
            return [client.get(SMALL).status_code for _ in range(2)]

    with ThreadPoolExecutor(50) as pool:
        with pair.api.stream("GET", ENDLESS), pair.api.stream("GET", ENDLESS):
            answers = pool.map(pull, range(50))
            wait_for(pair, "limit_waiting", 50)
            assert metric(pair.api, "limit_in_use", limit="streams") == 2
        assert list(answers) == [[200, 200]] * 50
    wait_for(pair, "limit_in_use", 0)


@pytest.mark.slow
def test_the_queue_is_served_in_order_across_processes(pair):
    processes = api_processes(pair)
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        stack.enter_context(pair.api.stream("GET", ENDLESS))
        with pair.api.stream("GET", ENDLESS):
            answers = []
            for turn, side in enumerate((0, 0, 1, 0, 1), 1):
                client = client_of(stack, pair, processes[side])
                answers.append(
                    pool.submit(
                        client.get, "/v1/models/m/samples?n=1", headers={"X-Request-Id": f"q{turn}"}
                    )
                )
                wait_for(pair, "limit_waiting", turn)
        assert {answer.result().status_code for answer in answers} == {200}
    newest = body(pair.api.get("/v1/audit?limit=5"))["items"]  # written once a place is taken
    assert [entry["request_id"] for entry in newest] == ["q5", "q4", "q3", "q2", "q1"]


@pytest.mark.slow
def test_a_busy_process_lets_a_client_go_and_a_dead_ones_places_come_free(pair):
    busy, idle = api_processes(pair)
    wait_for(pair, "limit_in_use", 0)
    with ExitStack() as stack:
        clients = [client_of(stack, pair, idle) for _ in range(2)]
        held = [stack.enter_context(client.stream("GET", ENDLESS)) for client in clients]
        assert [response.headers.get("connection") for response in held] == [None, "close"]
        busy.kill()
        logged(pair, "restarting an API process")
        assert pair.api.get(SMALL).status_code == 200
        wait_for(pair, "limit_in_use", 0)
    assert len(api_processes(pair, started=3)) == 2


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_every_process_ends_with_the_server_and_answers_those_who_wait(tmp_path, monkeypatch, how):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    with Server(tmp_path, "--no-worker", api_processes=2, shutdown_seconds=1) as server:
        job, processes = start_brief_fit(server.api, "m"), api_processes(server)
        with ExitStack() as stack, ThreadPoolExecutor() as pool:
            clients = [client_of(stack, server, process) for process in processes]
            waits = [pool.submit(c.get, f"/v1/jobs/{job['id']}?wait=100") for c in clients]
            wait_until(lambda: metric(server.api, "limit_in_use", limit="waits") == 2, "the waits")
            server.stop(how)
            assert [problem(w.result(), 503)["code"] for w in waits] == ["shutting_down"] * 2
    assert server.process.returncode == (-how if how == signal.SIGKILL else 0)
    assert all(map(is_gone, processes))
    assert list(scratch.iterdir()) == []
    assert "Traceback" not in server.output
    socket.create_server(("127.0.0.1", httpx.URL(server.url).port)).close()


@pytest.mark.parametrize(
    ("membership", "files", "processes"),
    [
        ("", {}, 6),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 6),
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "500000 100000"}, 3),
        ("0::/a", {"a/memory.max": str(9 * 2**30)}, 4),
        ("0::/", {"memory.max": str(2**30)}, 1),
        (
            "3:cpu,cpuacct:/outside",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 6),
        ("4:memory:/a", {"memory/a/memory.limit_in_bytes": str(2**32)}, 2),
    ],
)
def test_the_default_keeps_within_a_containers_limits(
    tmp_path, monkeypatch, membership, files, processes
):
    large = psutil.virtual_memory()._replace(total=2**40)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: large)
    everything = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (everything | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert default_processes(tmp_path) == processes
