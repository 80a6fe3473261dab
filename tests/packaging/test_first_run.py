"""What a new user does: `make run`, the README's curl lines, Ctrl-C, and the same again."""

import json
import re
import shutil
import socket
import subprocess
import sys

import pytest

from tests.support.pages import blocks
from tests.support.server import ROOT, Server, body, cohortsmith

pytestmark = pytest.mark.slow


def shell(script, folder):
    result = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_the_readme_from_make_run_to_a_restart(tmp_path):
    for tool in ("make", "curl", "jq"):
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")
    make_run = [
        "make",
        "-C",
        ROOT,
        "run",
        f"VENV={sys.prefix}",
        f"--old-file={sys.prefix}/.installed",
        "ARGS=--port 0",
    ]
    walk_through = "".join(block for block in blocks("README.md", "sh") if "curl -" in block)
    shown = "".join(blocks("README.md", "text")).splitlines()

    with Server(tmp_path, command=make_run, api_processes="") as server:
        suggested = re.search(r"curl .*", server.output)[0]
        cohort = shell(suggested, tmp_path)
        assert cohort.startswith("i1,i2,i3,i4,i5,c1,c2,c3,c4,c5,x,y\n")
        assert len(cohort.splitlines()) == 6
        assert server.api.effects("example")[0]["estimate"] == pytest.approx(2, abs=0.1)
        printed = shell(walk_through.replace("http://127.0.0.1:8000", server.url), tmp_path)
        lines = printed.splitlines()
        assert (len(lines), lines[:2], lines[-2]) == (len(shown), shown[:2], shown[-2])
        assert float(lines[-1]) == pytest.approx(-2)
        # Its rows come from the example, so that has the true effect.
        low, high = json.loads(lines[-3])["interval"]
        truth = server.api.effects("example-trial")[0]["estimate"]
        assert abs((low + high) / 2 - truth) < high - low < 2
        assert len((tmp_path / "trial.csv").read_text().splitlines()) == 401
        first_url = server.url
    assert "Traceback" not in server.output

    with Server(tmp_path, command=make_run) as server:
        assert shell(suggested.replace(first_url, server.url), tmp_path) == cohort
        assert body(server.api.get("/v1/models/example"))["version"] == 1


def test_mistakes_in_starting_get_a_sentence(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        results = {"--port": cohortsmith("serve", "--port", port, data_dir=tmp_path)}
    results["COHORTSMITH_DEVICE"] = cohortsmith("serve", data_dir=tmp_path, device="tpu")
    closed = f"postgresql://me:secret@127.0.0.1:{port}/none"
    results["COHORTSMITH_DATABASE_URL"] = cohortsmith(
        "migrate", data_dir=tmp_path, database_url=closed
    )
    for cure, result in results.items():
        assert (result.returncode, len(result.stderr.splitlines())) == (1, 1), result.stderr
        assert cure in result.stderr
        assert "secret" not in result.stderr
