"""Schemathesis, against the OpenAPI document that the server itself gives."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import studies
from tests.support.operating import events, process_of, start_brief_fit
from tests.support.server import Server, body, is_gone, wait_until

pytestmark = pytest.mark.slow

CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance"
)
# Real names, so that requests get past the look-up. Deletions meet generated ones.
CONFIG = """
[[operations]]
include-path = "/v1/fits"
parameters = {{ "body.dataset" = "{dataset}" }}

[[operations]]
include-path-regex = "^/v1/models/"
exclude-method = "DELETE"
parameters = {{ "path.ref" = "m", "path.name" = "m" }}

[[operations]]
include-path-regex = "^/v1/benchmarks/"
parameters = {{ "path.name" = "rct" }}

[[operations]]
include-path-regex = "^/v1/jobs/"
parameters = {{ "path.id" = "{job}" }}

[[operations]]
include-path-regex = "^/v1/datasets/"
exclude-method = "DELETE"
parameters = {{ "path.id" = "{dataset}" }}
"""


def test_no_request_gets_a_500_or_an_answer_off_its_schema(tmp_path):
    with Server(tmp_path, max_subjects=2000, max_queued_jobs=2, shutdown_seconds=0) as server:
        dataset = server.api.upload(studies.tiny())
        job = start_brief_fit(server.api, "m", dataset)
        child = process_of(server, job)
        server.api.finish(job)
        config = CONFIG.format(job=job["id"], dataset=dataset["id"])
        (tmp_path / "schemathesis.toml").write_text(config)
        options = {
            "checks": CHECKS,
            "phases": "examples,coverage,fuzzing",
            "max-examples": 15,
            "request-timeout": 170,
            "suppress-health-check": "all",
        }
        result = subprocess.run(
            [
                Path(sys.executable).with_name("schemathesis"),
                "run",
                f"{server.url}/openapi.json",
                "--generation-deterministic",
                *(f"--{name}={value}" for name, value in options.items()),
            ],
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + json.dumps(events(server, level="error"))
        asked = {(line["method"], line["route"]) for line in events(server, "request")}
        asked = {(method, route) for method, route in asked if route.startswith("/v1")}
        paths = body(server.api.get("/openapi.json"))["paths"]
        assert len(asked) >= sum(len(paths[path]) for path in paths if path.startswith("/v1"))
        for route in ("/v1/models/{ref}/samples", "/v1/models/{ref}/effects"):
            assert events(server, "request", route=route, status=200), "it got past the look-up"
        wait_until(lambda: is_gone(child), "the worker to end a process that it no longer needs")
