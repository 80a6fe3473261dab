import json
from functools import reduce

import pytest

from tests.compatibility.breaking import breaking_changes
from tests.compatibility.frozen import RELEASED, RELEASES
from tests.support.server import body

SNAPSHOT = RELEASES / "0.1.0" / "openapi.json"
GONE = object()
SAMPLE, JOB = "components schemas SampleRequest", "components schemas Job"
TEXT, NULL = {"type": "string"}, {"type": "null"}


def changes_after(place, value):
    """Sets one place in a copy of the snapshot."""
    old, new = json.loads(SNAPSHOT.read_text()), json.loads(SNAPSHOT.read_text())
    *path, last = place.split()
    parent = reduce(dict.get, path, new)
    if value is GONE:
        del parent[last]
    else:
        parent[last] = value(parent[last]) if callable(value) else value
    assert new != old
    return breaking_changes(old, new)


@pytest.mark.parametrize("release", RELEASED)
def test_the_api_breaks_no_client_of_a_release(catalogue_of, release):
    served = body(catalogue_of(release).api.get("/openapi.json"))
    then = json.loads((RELEASES / release / "openapi.json").read_text())
    assert breaking_changes(then, served) == []


@pytest.mark.parametrize(
    ("place", "value", "words"),
    [
        ("paths /v1/fits", GONE, "POST /v1/fits is gone"),
        ("paths /v1/fits post responses 202", GONE, "no longer answers 202"),
        ("paths /v1/fits post operationId", "fit", "another operationId"),
        ("paths /v1/jobs get parameters", [], "query.limit is gone"),
        ("paths /v1/models/{ref}/samples get responses 200 content text/csv", GONE, "text/csv"),
        ("paths /v1/models/{ref}/samples post requestBody required", True, "requires a body"),
        (f"{SAMPLE} properties seed", GONE, "seed is gone"),
        (f"{SAMPLE} required", ["n"], "n is now required"),
        (f"{SAMPLE} properties n maximum", 5, "tighter maximum"),
        (f"{SAMPLE} properties n default", 5, "another default"),
        (f"{SAMPLE} properties n type", "string", "another type"),
        (f"{SAMPLE} properties extras items enum", ["propensity"], "fewer values"),
        (f"{SAMPLE} properties given", TEXT, "given has another type"),
        (f"{JOB} properties stage", GONE, "items[].stage is gone"),
        (f"{JOB} properties stage", {"anyOf": [TEXT, NULL]}, "stage has another type"),
        (f"{JOB} required", ["id"], "state is no longer always there"),
    ],
)
def test_a_breaking_change_is_caught(place, value, words):
    assert words in "\n".join(changes_after(place, value))


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("paths /v1/new", {"get": {"responses": {}}}),
        (
            "paths /v1/jobs get parameters",
            lambda p: [*p, {"in": "query", "name": "q", "schema": TEXT}],
        ),
        (f"{SAMPLE} properties new", TEXT),
        (f"{SAMPLE} properties n maximum", 10**15),
        (f"{SAMPLE} properties n description", "Reworded."),
        (f"{SAMPLE} properties extras items enum", lambda values: [*values, "new"]),
        (f"{SAMPLE} properties censoring", {"anyOf": [{"type": "boolean"}, TEXT], "default": True}),
        (f"{JOB} properties new", TEXT),
    ],
)
def test_an_addition_passes(place, value):
    assert changes_after(place, value) == []
