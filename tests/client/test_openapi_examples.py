"""Sends every example in the OpenAPI document, as its reader would."""

import json
import re

import pytest

from tests.support import studies
from tests.support.server import body

pytestmark = pytest.mark.slow

# What makes a thing comes before what uses it, and deletions come last.
FIRST = ["post /v1/datasets", "post /v1/fits", "get /v1/models/{ref}/archive"]


def examples(api):
    operations = {
        f"{method} {path}": operation
        for path, item in body(api.get("/openapi.json"))["paths"].items()
        for method, operation in item.items()
    }
    rest = sorted(operations.keys() - FIRST, key=lambda route: (route[:3] == "del", route))
    for route in FIRST + rest:
        yield route, operations[route]


def bodies(operation, archive):
    content = operation.get("requestBody", {}).get("content")
    if content is None:
        return [("", None)]
    if "application/zip" in content:
        return [("application/zip", archive)]
    return [
        (media, example["value"] if media == "text/csv" else json.dumps(example["value"]))
        for media, entry in content.items()
        for example in entry.get("examples", {}).values()
    ]


def test_every_request_has_an_example_that_works(api):
    rows = api.get("/v1/benchmarks/weak-overlap/samples?n=200&seed=0").content
    study = body(api.get("/v1/benchmarks/weak-overlap"))["study"]
    api.fit(rows, "example", study, training=studies.BRIEF)
    ids, archive, sent = {}, None, 0

    def with_ids(text):
        return re.sub(r"(ds|job)_[0-9a-f]{24}", lambda match: ids[match[1]], text)

    for route, operation in examples(api):
        method, path = route.split()
        query = {}
        for parameter in operation.get("parameters", []):
            name, value = parameter["name"], parameter.get("example")
            assert value is not None or not parameter.get("required"), f"{route} needs {name}"
            if parameter["in"] == "path":
                path = path.replace(f"{{{name}}}", with_ids(value))
            elif value is not None:
                query |= value if isinstance(value, dict) else {name: value}
        if path.endswith("/cancel"):  # only a job that has not ended can be cancelled
            job = api.start_fit({"id": ids["ds"]}, "cancelled", studies.TINY | {"covariates": []})
            path = f"/v1/jobs/{job['id']}/cancel"
        assert bodies(operation, archive), f"Add an example of {route} to api/examples.py"
        for media, content in bodies(operation, archive):
            response = api.request(
                method,
                path,
                params=query,
                content=with_ids(content) if isinstance(content, str) else content,
                headers={"Content-Type": media},
            )
            assert response.is_success, f"{route}: {response.text}"
            sent += 1
            if response.status_code == 202:
                assert api.job(response.json(), wait=170)["state"] == "succeeded", route
            if route in FIRST[:2]:
                ids[response.json()["id"].partition("_")[0]] = response.json()["id"]
            archive = response.content if route == FIRST[2] else archive
    assert sent >= 35
