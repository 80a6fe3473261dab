"""The documented portal, through a real nginx."""

import base64
import re
import subprocess

import pytest

from cohortsmith.client import ApiError, Client, ClientError, UnreachableError
from tests.privacy_service.support import ask_fit, fresh_rows
from tests.support import studies
from tests.support.operating import logged, new_key, start_brief_fit
from tests.support.portal import PASSWORD, PERSON, PREFIX, SETTINGS, portal_before
from tests.support.server import COMMAND, Server, body, environment, free_port, wait_until

pytestmark = pytest.mark.slow

SIGN_IN = "Basic " + base64.b64encode(f"{PERSON}:{PASSWORD}".encode()).decode()
STRIPS = {
    "location /apps/trials {": "location /apps/trials/ {",
    "//cohortsmith;": "//cohortsmith/;",
}
# As a single sign-on proxy does, it puts a token of its own where the key would be.
STRICT = {
    "server_name": "ssl_verify_client on; ssl_client_certificate {ca}; server_name",
    "proxy_buffering off;": 'proxy_buffering off; proxy_set_header Authorization "Bearer of-sso";',
}


@pytest.fixture(scope="module")
def behind(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("behind"), **SETTINGS) as server:
        server.key = new_key(server, "curator")
        yield server


@pytest.mark.parametrize("changes", [None, STRIPS], ids=["passed on", "stripped"])
def test_everything_works_under_the_prefix(behind, changes):
    with portal_before(behind.url, changes) as portal, portal.visitor(behind.key) as api:
        origin = api.base_url.join("/")
        made = api.post("/v1/datasets", content=studies.tiny(40_000).to_csv(index=False))
        assert made.headers["location"] == f"{PREFIX}/v1/datasets/{body(made, 201)['id']}"
        assert body(api.get(origin.join(made.headers["location"])))["rows"] == 40_000
        assert len(api.rows(api.finish(start_brief_fit(api, "m")))) == 1000

        for page in ("/", "/console", "/console/", "/docs"):
            links = re.findall(r"""(?:href=|src=|url: )["'](/[^"']*)""", api.get(page).text)
            assert len(links) >= 4
            assert {api.get(origin.join(link)).status_code for link in links} == {200}
        assert body(api.get("/openapi.json"))["servers"] == [{"url": PREFIX}]

        slashed = api.get("/v1/models/m/samples/?n=3&seed=1")
        assert slashed.text == api.get("/v1/models/m/samples?n=3&seed=1").text
        assert (slashed.status_code, api.head("/healthz").status_code) == (200, 200)


def test_the_audit_names_whom_the_proxy_signed_in_whatever_they_claim(behind):
    with portal_before(behind.url) as portal, portal.visitor(behind.key) as api:
        api.headers["X-Forwarded-User"] = "someone-else"
        asked = ask_fit(api, api.upload(fresh_rows()))
        api.finish(body(asked, 202))
        request_id = asked.headers["x-request-id"]
        entries = body(api.get("/v1/audit", params={"person": PERSON}))["items"]
        own = [entry for entry in entries if entry["request_id"] == request_id]
        assert {(e["action"], e["request"]) for e in own} == {
            ("fit", "POST /v1/fits"),
            ("charge", None),
        }
        assert body(api.get("/v1/audit?person=someone-else"))["items"] == []
    assert logged(behind, "request", request_id=request_id)["person"] == PERSON


@pytest.mark.parametrize("changes", [None, {"error_log /dev/null;": ""}])
def test_no_query_reaches_the_proxys_logs_when_the_server_is_down(changes):
    """Without the documented line, one does."""
    down = f"http://127.0.0.1:{free_port()}"
    with portal_before(down, changes) as portal, portal.visitor() as api:
        assert api.get("/v1/models/m/samples?given=weight>142").status_code == 502
        wait_until(lambda: "/v1/models/m/samples 502" in portal.logs, "the access log")
        assert ("weight" in portal.logs) == bool(changes)


def test_forwarded_for_does_not_change_which_connections_are_trusted(behind):
    headers = {"X-API-Key": behind.key, "X-Forwarded-User": "ada", "X-Forwarded-For": "127.0.0.9"}
    answer = behind.api.get("/v1/models", headers=headers)
    assert logged(behind, "request", request_id=answer.headers["x-request-id"])["person"] == "ada"


def test_the_client_passes_a_portal_that_wants_a_certificate_and_takes_authorization(behind):
    with portal_before(behind.url, STRICT) as portal:
        needed = {
            "headers": {"Authorization": SIGN_IN},
            "ca": portal.authority.certificate,
            "cert": portal.authority.issue("client"),
        }
        with Client(portal.url, behind.key, **needed) as client:
            version = client.fit(studies.tiny(), "through", training=studies.BRIEF, **studies.TINY)
            assert len(client.sample(version, n=7)) == 7
        for left_out, kind, cure in [
            ("headers", ApiError, "401.*COHORTSMITH_HEADERS"),
            ("ca", UnreachableError, "not trusted.*COHORTSMITH_CA"),
            ("cert", ApiError, "400.*COHORTSMITH_CERT"),
        ]:
            lacking = Client(portal.url, behind.key, **needed | {left_out: None})
            with lacking, pytest.raises(kind, match=cure):
                lacking.models()

        certificate, key = needed["cert"]
        options = ["--header", f"Authorization: {SIGN_IN}", "--ca", needed["ca"]]
        options += ["--cert", certificate, "--cert-key", key]
        listed = subprocess.run(
            [COMMAND, *options, "models"],
            env=environment(url=portal.url, key=behind.key),
            capture_output=True,
            text=True,
        )
        assert "through" in listed.stdout, listed.stderr

        with pytest.raises(ClientError, match="certificate and its unencrypted key"):
            Client(portal.url, cert=certificate)
