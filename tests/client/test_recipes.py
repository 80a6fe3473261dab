"""Runs the recipes as they are printed."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.client.support import ARM, DRUG
from tests.support.server import COMMAND, ROOT, environment

pytestmark = pytest.mark.slow


@pytest.fixture
def follow(embedded, tmp_path):
    def follow(heading, page="recipes.md", **variables):
        if not (shutil.which("curl") and shutil.which("jq")):
            pytest.skip("curl or jq is not installed")
        section = (ROOT / "docs" / page).read_text().partition(f"\n## {heading}\n")[2]
        language, script = re.search(r"```(\w+)\n(.*?)```", section, re.DOTALL).groups()
        path = {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}
        result = subprocess.run(
            [{"sh": "bash", "python": sys.executable}[language], "-c", script],
            cwd=tmp_path,
            env=environment(url=embedded.url) | path | variables,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    return follow


def difference(file, treatment="x", treated=1):
    rows = pd.read_csv(file)
    return (
        rows["y"][rows[treatment] == treated].mean() - rows["y"][rows[treatment] != treated].mean()
    )


def test_curl(follow, tmp_path):
    assert float(follow("curl")) == pytest.approx(0.5, abs=0.01)
    assert difference(tmp_path / "cohort.csv") == pytest.approx(0.5, abs=0.25)


def test_the_command_line(follow, tmp_path):
    _, *rows = (line.split() for line in follow("The command line").splitlines())
    # A t-test of half a standard deviation has these powers.
    assert {int(row[0]): float(row[1]) for row in rows} == pytest.approx(
        {60: 0.48, 130: 0.81}, abs=0.15
    )
    assert "<svg" in (tmp_path / "report.html").read_text()
    assert len(pd.read_csv(tmp_path / "cohort.csv")) == 10_000


def test_from_files_to_files(follow, tmp_path):
    follow("From files to files", "client.md")
    for real in (tmp_path / "real").iterdir():
        assert list(pd.read_csv(tmp_path / "synthetic" / real.name)) == list(pd.read_csv(real))


def test_a_private_cohort(follow, api, tmp_path):
    assert follow("A private cohort").splitlines()[-1].split()[-3:] == ["shared@1", "1", "1e-06"]
    assert api.get("/v1/models/shared").json()["privacy"]["scope"] == "full"
    real = difference(tmp_path / "trial.csv")
    assert difference(tmp_path / "cohort.csv") == pytest.approx(real, abs=0.5)


def test_python(follow):
    truth, weighted = map(float, re.findall(r"[\d.]+", follow("Python")))
    assert (truth, weighted) == pytest.approx((0.5, 0.5), abs=0.04)
    assert "by-python" in follow("The Python client", "client.md")


def test_the_ci_job(follow, version, tmp_path):
    follow("A CI job", MODEL=version.ref)
    (truth,) = json.loads((tmp_path / "truth.json").read_text())["effects"]
    assert difference(tmp_path / "cohort.csv", ARM, DRUG) == pytest.approx(
        truth["estimate"], abs=0.2
    )
