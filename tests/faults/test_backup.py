"""Runs the commands of docs/operations.md, as they are written, against a live installation."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import studies
from tests.support.in_process import InProcess
from tests.support.operating import start_brief_fit
from tests.support.pages import blocks
from tests.support.server import COMMAND, Server, body, cohortsmith, environment
from tests.support.services import new_database

pytestmark = pytest.mark.slow

SCRIPTS = blocks("docs/operations.md", "sh")
LASTING = ("/v1/datasets", "/v1/models/saved", "/v1/models/saved/samples?seed=1")


def run_documented(title, folder, settings):
    (script,) = [script for script in SCRIPTS if script.startswith(f"# {title}\n")]
    for tool in re.findall(r"^(sqlite3|pg_dump|pg_restore) ", script, re.MULTILINE):
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")
    path = f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=folder,
        env=environment(**settings) | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr


def lasting(api):
    return [api.get(path).raise_for_status().content for path in LASTING]


def test_sqlite_is_restored_and_damage_is_found(tmp_path):
    with Server(tmp_path / "old") as old:
        old.api.finish(start_brief_fit(old.api, "saved"))
        before = lasting(old.api)
        run_documented("Back up SQLite", tmp_path, old.settings)
        old.api.upload(studies.tiny(seed=1))
    shutil.rmtree(old.folder)
    run_documented("Restore SQLite", tmp_path, {"data_dir": tmp_path / "new" / "data"})
    with InProcess(tmp_path / "new") as new:
        assert lasting(new.api) == before

    dataset, model = new.blobs("datasets")[0], new.blobs("models")[0]
    dataset.unlink()
    model.write_bytes(model.read_bytes()[:-1])
    result = cohortsmith("verify", **new.settings)
    assert result.returncode == 1
    assert f"{dataset.name} cannot be read" in result.stdout
    assert f"{model.name} has changed" in result.stdout


def test_postgresql_is_restored_and_finishes_the_fit_that_was_running(cluster, tmp_path):
    cluster.assert_one_version(cluster.fit("saved"))
    before = lasting(cluster.api)
    with cluster.fit_in_flight("interrupted") as job:
        run_documented("Back up PostgreSQL", tmp_path, cluster.server.settings)
    cluster.assert_one_version(job)
    settings = {"database_url": new_database(cluster.postgres), "data_dir": tmp_path / "data"}
    run_documented("Restore PostgreSQL", tmp_path, settings)
    with Server(tmp_path, lease_seconds=6, **settings) as new:
        assert lasting(new.api) == before
        assert new.api.finish(job) == "interrupted@1"
        assert new.api.job(job)["attempt"] == 2
        assert body(new.api.get("/v1/audit?action=upload"))["items"]
