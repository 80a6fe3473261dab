import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.support.in_process import InProcess
from tests.support.operating import (
    bearer,
    key_id,
    logged,
    metric,
    new_key,
    registry_of,
    start_brief_fit,
)
from tests.support.server import body, cohortsmith, problem, wait_until


@pytest.fixture
def revoke(guarded):
    with registry_of(guarded) as registry:
        yield registry.keys.revoke


def test_the_first_key_closes_a_server_and_revoking_it_does_not_open_it(tmp_path):
    with InProcess(tmp_path) as server:
        api = server.api
        body(api.get("/v1/models"))
        made = cohortsmith("keys", "create", "--role", "reader", **server.settings)
        key = made.stdout.removesuffix("\n")
        assert problem(api.get("/v1/models"), 401)["code"] == "unauthorized"
        body(api.get("/v1/models", headers=bearer(key)))
        listed = cohortsmith("keys", "list", **server.settings).stdout
        stored = b"".join(file.read_bytes() for file in (tmp_path / "data").glob("registry.db*"))
        assert key_id(key).encode() in stored
        assert key not in listed
        assert key.encode() not in stored
        assert cohortsmith("keys", "revoke", listed.split()[0], **server.settings).returncode == 0
        problem(api.get("/v1/models", headers=bearer(key)), 401)
        problem(api.get("/v1/models"), 401)


def test_revoking_a_key_cuts_its_stream(guarded, revoke):
    key = new_key(guarded, "reader")
    with guarded.api.stream(
        "GET", "/v1/models/m/samples?n=1000000000", headers=bearer(key)
    ) as rows:
        chunks = rows.iter_raw()
        next(chunks)
        revoke(key)
        with pytest.raises(httpx.RemoteProtocolError):
            sum(map(len, chunks))
    line = logged(guarded, "request", request_id=rows.headers["x-request-id"])
    assert line["cut"] == "its key was revoked"


@pytest.mark.slow
def test_revoking_a_key_ends_its_upload(guarded, revoke):
    api, key = guarded.api, new_key(guarded, "curator")

    def slowly():
        yield b"a,b\n1,2\n"
        wait_until(lambda: body(api.get(f"/v1/audit?key={key_id(key)}"))["items"], "admission")
        revoke(key)
        time.sleep(2)  # how long a key's last check is trusted
        yield b"3,4\n"

    stored = guarded.blobs("datasets")
    refused = api.post("/v1/datasets", content=slowly(), headers=bearer(key))
    assert "revoked" in problem(refused, 401)["detail"]
    assert guarded.blobs("datasets") == stored


@pytest.mark.slow
def test_revoking_a_key_withholds_the_answer_that_it_waits_for(guarded, revoke):
    key, job = new_key(guarded, "curator"), start_brief_fit(guarded.api, "awaited")
    with httpx.Client(base_url=guarded.url, headers=bearer(key), trust_env=False) as client:
        with ThreadPoolExecutor() as pool:
            waiting = pool.submit(client.get, f"/v1/jobs/{job['id']}?wait=100", timeout=120)
            wait_until(lambda: metric(guarded.api, "limit_in_use", limit="waits"), "the wait")
            revoke(key)
            time.sleep(2)  # how long a key's last check is trusted
            guarded.api.post(f"/v1/jobs/{job['id']}/cancel")
        assert "revoked" in problem(waiting.result(), 401)["detail"]


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Host": "trials.example:8443"}, None),
        ({"Host": "trials.example", "Origin": "https://trials.example"}, None),
        ({"Origin": "https://behind-a-proxy.example", "Sec-Fetch-Site": "same-origin"}, None),
        ({"Origin": "https://portal.example"}, None),
        ({"Host": "elsewhere.example"}, "foreign_host"),
        ({"Origin": "https://portal.example.elsewhere.example"}, "foreign_origin"),
        ({"Origin": "http://portal.example"}, "foreign_origin"),
    ],
)
def test_a_key_works_only_for_named_hosts_and_portals(guarded, headers, code):
    response = guarded.api.get("/v1/models", headers=headers)
    assert (response.status_code, response.json().get("code")) == (403 if code else 200, code)


def test_only_a_named_portal_may_read_answers(guarded):
    def preflight(origin):
        headers = {
            "Origin": origin,
            "Access-Control-Request-Method": "POST",
            "Access-Control-Request-Headers": "authorization,content-type,idempotency-key",
        }
        return httpx.options(f"{guarded.url}/v1/fits", headers=headers, trust_env=False)

    portal, allow = "https://portal.example", "access-control-allow-origin"
    assert (preflight(portal).status_code, preflight(portal).headers[allow]) == (200, portal)
    assert allow not in preflight("https://elsewhere.example").headers
    rows = guarded.api.get("/v1/models/m/samples?n=1", headers={"Origin": portal})
    readable = rows.headers["access-control-expose-headers"].lower().split(", ")
    assert {name for name in rows.headers if name[:2] == "x-"} - set(readable) == {
        "x-content-type-options"
    }
    refused = guarded.api.get("/v1/models", headers={"Origin": portal} | bearer("wrong"))
    assert (refused.status_code, refused.headers[allow]) == (401, portal)


def test_a_wildcard_portal_is_refused_at_the_start(tmp_path):
    result = cohortsmith("migrate", data_dir=tmp_path, cors_origins="*")
    assert "COHORTSMITH_CORS_ORIGINS: Name each origin" in result.stderr
