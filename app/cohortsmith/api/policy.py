"""What holds for each route: who may call it, whether it is audited, and which limit it is under.

A route that is not listed is for curators, and fails the test that walks the routes.
"""

from dataclasses import dataclass
from typing import Literal

from starlette.routing import compile_path

from cohortsmith.registry.callers import Role

Limit = Literal["streams", "waits"]


@dataclass(frozen=True)
class Rule:
    """`roles` is None where no key is needed. `action` is the route's name in the audit."""

    roles: frozenset[Role] | None = frozenset({Role.CURATOR})
    action: str | None = None
    limit: Limit | None = None


_ALL = frozenset(Role)
_PUBLIC, _ANY_KEY, _CURATORS = Rule(None), Rule(_ALL), Rule()
_COMPUTED = Rule(_ALL, limit="streams")

RULES = {
    "GET /": _PUBLIC,
    "GET /healthz": _PUBLIC,
    "GET /readyz": _PUBLIC,
    "GET /openapi.json": _PUBLIC,
    "GET /docs": _PUBLIC,
    "GET /docs/oauth2-redirect": _PUBLIC,
    "GET /docs/static/{path:path}": _PUBLIC,
    "GET /console": _PUBLIC,
    "GET /console/{path:path}": _PUBLIC,
    "GET /metrics": _CURATORS,
    "GET /v1/audit": _CURATORS,
    "POST /v1/datasets": Rule(action="upload"),
    "GET /v1/datasets": _CURATORS,
    "GET /v1/datasets/{id}": _CURATORS,
    "DELETE /v1/datasets/{id}": Rule(action="delete_dataset"),
    "GET /v1/datasets/{id}/budget": _CURATORS,
    "PUT /v1/datasets/{id}/budget": Rule(action="set_budget"),
    "POST /v1/studies/suggest": Rule(action="suggest"),
    "POST /v1/fits": Rule(action="fit"),
    "GET /v1/jobs": _CURATORS,
    "GET /v1/jobs/{id}": Rule(limit="waits"),
    "GET /v1/jobs/{id}/events": Rule(limit="waits"),
    "POST /v1/jobs/{id}/cancel": Rule(action="cancel"),
    "GET /v1/models": _ANY_KEY,
    "GET /v1/models/{ref}": _ANY_KEY,
    "DELETE /v1/models/{ref}": Rule(action="delete_version"),
    "POST /v1/models/{ref}/publish": Rule(action="publish"),
    "GET /v1/models/{name}/versions": _ANY_KEY,
    "POST /v1/models/{name}/versions": Rule(action="import"),
    "PUT /v1/models/{name}/aliases/{alias}": Rule(action="set_alias"),
    "DELETE /v1/models/{name}/aliases/{alias}": Rule(action="delete_alias"),
    "GET /v1/models/{ref}/archive": Rule(action="export", limit="streams"),
    "GET /v1/models/{ref}/report": Rule(action="report", limit="waits"),
    "POST /v1/models/{ref}/derive": Rule(action="derive"),
    "POST /v1/models/{ref}/power": Rule(action="power"),
    "GET /v1/models/{ref}/samples": Rule(_ALL, "sample", "streams"),
    "POST /v1/models/{ref}/samples": Rule(_ALL, "sample", "streams"),
    "POST /v1/models/{ref}/margins": _COMPUTED,
    "GET /v1/models/{ref}/effects": _COMPUTED,
    "POST /v1/models/{ref}/effects": _COMPUTED,
    "POST /v1/models/{ref}/predictions": Rule(action="predict", limit="streams"),
    "GET /v1/benchmarks": _ANY_KEY,
    "GET /v1/benchmarks/{name}": _ANY_KEY,
    "GET /v1/benchmarks/{name}/samples": _COMPUTED,
    "POST /v1/benchmarks/{name}/samples": _COMPUTED,
    "GET /v1/privacy/options": _ANY_KEY,
}

# The router's own patterns, so that no path reaches a route without meeting its rule.
_PATTERNS = [
    (method, compile_path(template)[0], template, rule)
    for route, rule in RULES.items()
    for method, template in [route.split()]
]


def find_rule(method: str, path: str) -> tuple[str, Rule]:
    """The route's template, which holds nothing that a user sent, and its rule."""
    method = "GET" if method == "HEAD" else method
    for listed, pattern, template, rule in _PATTERNS:
        if listed == method and pattern.match(path):
            return template, rule
    return "other", _CURATORS if method == "GET" else Rule(action="other")
