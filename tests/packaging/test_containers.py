"""No image is built. The files are linted, and what they name is run against local servers."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from cohortsmith.settings import Settings
from tests.privacy_service.support import ask_fit, budget, fresh_rows
from tests.support import studies
from tests.support.cluster import frozen
from tests.support.operating import logged, process_of, worker_for
from tests.support.server import (
    COMMAND,
    ROOT,
    Running,
    Server,
    body,
    cohortsmith,
    free_port,
    wait_until,
)
from tests.support.services import new_database, redis_server

DOCKERFILE = (ROOT / "Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@pytest.mark.parametrize(
    "command",
    [
        ["hadolint", "Dockerfile"],
        ["check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml"],
    ],
)
def test_linters_pass(command):
    result = subprocess.run(
        [Path(sys.executable).with_name(command[0]), *command[1:]],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_image_is_not_root_and_copies_what_exists():
    assert re.findall(r"^USER (\S+)", DOCKERFILE, re.MULTILINE) == ["10001"]
    allowed = (ROOT / ".dockerignore").read_text().split()
    for line in re.findall(r"^COPY (.*) \S+$", DOCKERFILE, re.MULTILINE):
        assert all((ROOT / name).exists() and f"!{name}" in allowed for name in line.split())
    assert re.search(r"torch==\S+", DOCKERFILE)[0] in (ROOT / "constraints.txt").read_text().split()


def test_every_setting_exists_and_no_password_is_built_in():
    text = json.dumps(SERVICES) + DOCKERFILE
    assert {name.lower() for name in re.findall(r"COHORTSMITH_(\w+)", text)} <= set(
        Settings.model_fields
    )
    assert set(re.findall(r"\$\{\w+_PASSWORD(..)", text)) == {":?"}


def variables(service, own_file=""):
    """By Compose's rules: a later env_file overrides an earlier, and `environment` all of them."""
    paths = [entry["path"] for entry in SERVICES[service]["env_file"]]
    texts = [own_file if path == "cohortsmith.env" else (ROOT / path).read_text() for path in paths]
    from_files = dict(re.findall(r"^(\w+)=(.*)", "\n".join(texts), re.MULTILINE))
    return from_files | SERVICES[service]["environment"]


@pytest.mark.parametrize("service", ["api", "worker", "worker-gpu"])
def test_a_stop_may_last_as_long_as_the_env_file_says_and_any_fit_can(service):
    name, grace = "COHORTSMITH_SHUTDOWN_SECONDS", SERVICES[service]["stop_grace_period"]
    assert (variables(service)[name], variables(service, f"{name}=900")[name]) == ("30", "900")
    assert 3600 * int(grace.removesuffix("h")) > Settings().fit_seconds


@pytest.mark.slow
def test_a_private_job_that_outlasts_the_default_stop_is_charged_once(tmp_path):
    patience = variables("worker", "COHORTSMITH_SHUTDOWN_SECONDS=900")[
        "COHORTSMITH_SHUTDOWN_SECONDS"
    ]
    with (
        Server(tmp_path, "--no-worker") as server,
        worker_for(server, shutdown_seconds=patience) as worker,
    ):
        dataset = server.api.upload(fresh_rows())
        job = body(ask_fit(server.api, dataset), 202)
        with frozen(process_of(worker, job)):
            worker.process.terminate()
            logged(worker, "worker stopping")
            with pytest.raises(subprocess.TimeoutExpired):
                worker.process.wait(int(variables("worker")["COHORTSMITH_SHUTDOWN_SECONDS"]) + 2)
        assert worker.process.wait(120) == 0
        assert server.api.job(job)["state"] == "succeeded"
        assert len(budget(server.api, dataset)["charges"]) == 1


@pytest.mark.slow
def test_the_compose_commands_make_a_working_installation(tmp_path, postgres):
    new_database(postgres, "cohortsmith")
    with redis_server() as redis:

        def settings(service):
            local = {"data_dir": tmp_path / "data"}
            for name, value in variables(service).items():
                for host, server in (("postgres", postgres), ("redis", redis)):
                    value = re.sub(
                        rf"\$\{{{host.upper()}_PASSWORD.*?\}}@{host}:\d+",
                        f"{server.password}@127.0.0.1:{server.port}",
                        value,
                    )
                default = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", value)
                local[name.removeprefix("COHORTSMITH_").lower()] = default
            return local

        assert cohortsmith(*SERVICES["migrate"]["command"], **settings("migrate")).returncode == 0
        key = cohortsmith(
            "keys", "create", "--role", "curator", **settings("migrate")
        ).stdout.strip()
        port = free_port()
        # The container's address becomes loopback, so that the test opens no port to the network.
        serve = [word.replace("0.0.0.0", "127.0.0.1") for word in SERVICES["api"]["command"]]
        _, *check = json.loads(
            re.search(r"^\s+CMD (\[.*\])", DOCKERFILE, re.MULTILINE)[1].replace("8000", str(port))
        )
        assert subprocess.run([sys.executable, *check], capture_output=True).returncode != 0
        with (
            Running([COMMAND, *SERVICES["worker"]["command"]], tmp_path, **settings("worker")),
            Server(
                tmp_path, command=[COMMAND, *serve, "--port", str(port)], **settings("api")
            ) as server,
        ):
            wait_until(lambda: server.api.get("/readyz").status_code == 200, "readiness")
            assert subprocess.run([sys.executable, *check]).returncode == 0
            server.api.headers["Authorization"] = f"Bearer {key}"
            assert len(server.api.rows(server.api.fit(studies.tiny(), "m", studies.TINY))) == 1000
