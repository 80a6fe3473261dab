"""What the server believes of a request's headers, and what the settings and the client refuse."""

import httpx
import pytest
from pydantic import ValidationError

from cohortsmith.client import Client, ClientError
from cohortsmith.settings import Settings
from tests.support.in_process import InProcess
from tests.support.operating import bearer, new_key
from tests.support.server import body, problem

METRICS_KEY = "for-prometheus-alone"
PROXY = "127.0.0.2"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    settings = {"path_prefix": "apps/trials/", "metrics_key": METRICS_KEY}
    settings |= {"trusted_proxies": f"::1, {PROXY}/31", "person_header": "X-User"}
    with InProcess(tmp_path_factory.mktemp("served"), **settings) as server:
        server.key = new_key(server, "curator")
        yield server


def deletion(server, source, *headers):
    """The answer to an audited request from this address."""
    with httpx.Client(transport=httpx.HTTPTransport(local_address=source)) as client:
        sent = [*bearer(server.key).items(), *headers]
        return client.delete(f"{server.url}/v1/models/absent@1", headers=sent)


@pytest.mark.parametrize(
    ("source", "given", "person"),
    [
        (PROXY, "Zoë <b>O'Neil".encode(), "Zoë <b>O'Neil"),
        (PROXY, "Zoë".encode("latin-1"), "Zoë"),
        (PROXY, b"", None),
        ("127.0.0.1", b"forged", None),
    ],
)
def test_only_a_trusted_proxy_names_the_person(served, source, given, person):
    answer = deletion(served, source, ("X-User", given), ("X-Forwarded-For", PROXY))
    (entry,) = body(served.api.get("/v1/audit?limit=1", headers=bearer(served.key)))["items"]
    assert (entry["request_id"], entry["person"]) == (answer.headers["x-request-id"], person)


@pytest.mark.parametrize("values", [["forged", "real"], ["x" * 321], ["a\tb"]])
def test_an_unclear_person_is_refused(served, values):
    answer = deletion(served, PROXY, *(("X-User", value) for value in values))
    assert problem(answer, 422)["code"] == "invalid_person"


def test_the_second_header_is_the_one_that_counts(served):
    get = served.api.get
    body(get("/v1/models", headers={"X-API-Key": served.key} | bearer("of-the-portal")))
    problem(get("/v1/models", headers={"X-API-Key": "wrong"} | bearer(served.key)), 401)


@pytest.mark.parametrize("prefix", ["", "/apps/trials"])
def test_the_prefix_and_a_trailing_slash_change_no_rule(served, prefix):
    api, reader = served.api, bearer(new_key(served, "reader"))
    for slash in ("", "/", "//"):
        body(api.get(f"{prefix}/v1/models{slash}", headers=reader))
        problem(api.get(f"{prefix}/v1/datasets{slash}", headers=reader), 403)
        problem(api.get(f"{prefix}/v1/models{slash}"), 401)
        assert api.head(f"{prefix}/healthz{slash}").status_code == 200
    assert api.head(f"{prefix}/readyz").status_code == 503
    assert "/apps/trials/console/main.js" in api.get(prefix or "/").text


@pytest.mark.parametrize("path", ["/apps/trialsv1/models", "/apps/trials/apps/trials/v1/models"])
def test_a_path_that_only_resembles_the_prefix_reaches_no_route(served, path):
    problem(served.api.get(path, headers=bearer(served.key)), 404)


def test_the_metrics_key_opens_the_metrics_and_nothing_else(served):
    api = served.api
    assert "cohortsmith_database_up 1.0" in api.get("/metrics", headers=bearer(METRICS_KEY)).text
    problem(api.get("/v1/models", headers=bearer(METRICS_KEY)), 401)
    for wrong in (METRICS_KEY[:-1].encode(), "é".encode(), b""):
        problem(api.get("/metrics", headers={"X-API-Key": wrong}), 401)


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"path_prefix": '/a"><script>'}, "letters, digits"),
        ({"path_prefix": "/a/../b"}, "letters, digits"),
        ({"path_prefix": "https://portal.example/a"}, "such as /apps/trials"),
        ({"path_prefix": "/docs"}, "of its own"),
        ({"person_header": "X-User"}, "TRUSTED_PROXIES"),
        ({"person_header": "Cookie", "trusted_proxies": PROXY}, "secret"),
        ({"trusted_proxies": "*"}, "addresses or networks"),
        ({"metrics_key": "short"}, "16 or more"),
    ],
)
def test_a_mistaken_setting_is_explained(settings, cure):
    with pytest.raises(ValidationError, match=cure):
        Settings(**settings)


@pytest.mark.parametrize(
    ("given", "code"),
    [
        ({"headers": {"X-Token": "secret\r\nX-User: boss"}}, "invalid_header"),
        ({"headers": {"Bearer secret": "x"}}, "invalid_header"),
        ({"ca": "absent.pem"}, "invalid_ca"),
        ({"ca": __file__}, "invalid_ca"),
        ({"cert": ("absent.pem", "absent.key")}, "invalid_cert"),
    ],
)
def test_the_client_explains_a_mistake_and_quotes_no_secret(given, code):
    with pytest.raises(ClientError) as caught:
        Client("https://127.0.0.1:1", **given)
    assert caught.value.code == code
    assert "secret" not in caught.value.detail
