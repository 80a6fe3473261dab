import subprocess
import sys

import pytest

from tests.support.server import ROOT, environment

pytestmark = pytest.mark.slow


def test_the_quick_mode_measures_a_part_and_installs_and_draws_nothing(tmp_path):
    def plots():
        return {path: path.stat().st_mtime_ns for path in (ROOT / "docs" / "plots").glob("*")}

    before = plots()
    printed = subprocess.run(
        [sys.executable, "-m", "bench", "sampling", "comparisons", "--quick"],
        cwd=ROOT,
        env=environment() | {"XDG_CACHE_HOME": str(tmp_path)},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    assert "cores" in printed.splitlines()[0]
    assert "| cohortsmith, arrow | " in printed
    assert "needs --baselines" in printed
    assert plots() == before
    assert not (tmp_path / "cohortsmith-bench").exists()
