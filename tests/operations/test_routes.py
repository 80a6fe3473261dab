"""Walks the routes that the app really has, with every role and with none."""

import http.client
import re

import httpx
import pytest
from fastapi.routing import iter_route_contexts

from cohortsmith.api.app import create_app
from cohortsmith.api.policy import RULES
from tests.support.operating import bearer, registry_of
from tests.support.server import body, problem

# From the contract, not from the code. Every other route is for curators.
PUBLIC = re.compile(r"GET /(|healthz|readyz|openapi\.json|docs(/.*)?|console(/.*)?)")
FOR_READERS = {
    "GET /v1/models",
    "GET /v1/models/{}",
    "GET /v1/models/{}/versions",
    "GET /v1/models/{}/samples",
    "POST /v1/models/{}/samples",
    "POST /v1/models/{}/margins",
    "GET /v1/models/{}/effects",
    "POST /v1/models/{}/effects",
    "GET /v1/benchmarks",
    "GET /v1/benchmarks/{}",
    "GET /v1/benchmarks/{}/samples",
    "POST /v1/benchmarks/{}/samples",
    "GET /v1/privacy/options",
}
RELEASES = {"GET /v1/models/{}/samples", "POST /v1/models/{}/samples", "GET /v1/models/{}/archive"}


def shape(route):
    return re.sub(r"\{[^}]*\}", "{}", route)


def ask(server, route, key, name="absent"):
    method, path = route.replace("{}", name).split()
    headers = bearer(key) if key else {}
    request = httpx.Request(method, server.url + path, headers=headers)
    return server.api.send(request)  # which, unlike `request`, adds no key of its own


@pytest.fixture(scope="module")
def routes(guarded):
    with registry_of(guarded) as registry:
        app = create_app(registry, on_loopback=True)
    found = {
        shape(f"{method} {route.path_format}")
        for route in iter_route_contexts(app.routes)
        for method in set(route.methods or ["GET"]) - {"HEAD"}  # a mount names no method
    }
    paths = body(guarded.api.get("/openapi.json"))["paths"]
    assert found > {shape(f"{method.upper()} {path}") for path in paths for method in paths[path]}
    return sorted(found)


def test_every_route_has_a_rule(routes):
    unclassified = {r for r in routes if not r.startswith("GET /console/")} - set(map(shape, RULES))
    assert not unclassified, "Add these to RULES in api/policy.py"


def test_every_route_admits_exactly_the_roles_of_the_contract(guarded, routes):
    callers = {"nobody": None, "stranger": "key_0_0"} | guarded.keys
    seen, expected = {}, {}
    for route in routes:
        statuses = {who: ask(guarded, route, key).status_code for who, key in callers.items()}
        assert 500 not in statuses.values(), route
        seen[route] = {who: status for who, status in statuses.items() if status in (401, 403)}
        expected[route] = {} if PUBLIC.fullmatch(route) else {"nobody": 401, "stranger": 401}
        if expected[route] and route not in FOR_READERS:
            expected[route] |= {"reader": 403, "guest": 403}
    assert seen == expected


def test_for_a_guest_an_ordinary_version_does_not_exist(guarded, routes):
    of_a_model = [route for route in routes if route in FOR_READERS and "/models/{}" in route]
    assert len(of_a_model) >= 7
    for route in of_a_model:
        assert ask(guarded, route, guarded.keys["reader"], "m").status_code == 200
        hidden = problem(ask(guarded, route, guarded.keys["guest"], "m"), 404)
        absent = problem(ask(guarded, route, guarded.keys["guest"], "n"), 404)
        assert hidden["detail"] == absent["detail"].replace("'n'", "'m'")
    assert body(ask(guarded, "GET /v1/models", guarded.keys["guest"]))["items"] == []


def test_every_route_that_changes_or_releases_something_is_audited(guarded, routes):
    changes = [route for route in routes if route[:3] != "GET" and route not in FOR_READERS]
    assert len(changes) >= 7
    for route in {*changes, *RELEASES} & set(routes):
        response = ask(guarded, route, guarded.keys["curator"])
        (entry,) = body(guarded.api.get("/v1/audit?limit=1"))["items"]
        assert entry["request_id"] == response.headers["x-request-id"], route
        assert (entry["status"], entry["key_name"]) == (response.status_code, "a curator")
        assert entry["action"] != "other"


@pytest.mark.parametrize(("role", "status"), [(None, 401), ("reader", 403)])
def test_a_refusal_does_not_wait_for_the_body(guarded, role, status):
    connection = http.client.HTTPConnection(guarded.url.removeprefix("http://"), timeout=60)
    headers = {"Content-Length": "1000000", "Content-Type": "multipart/form-data; boundary=b"}
    try:
        connection.request(
            "POST", "/v1/datasets", headers=headers | (bearer(guarded.keys[role]) if role else {})
        )
        assert connection.getresponse().status == status
    finally:
        connection.close()
