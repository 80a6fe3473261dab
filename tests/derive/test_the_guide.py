import subprocess
import sys

import pytest

from tests.support.pages import blocks
from tests.support.server import environment

pytestmark = pytest.mark.slow


def test_the_guide_runs_as_written(embedded, tmp_path):
    once, in_ci = blocks("docs/ground-truth.md", "python")
    (tmp_path / "once.py").write_text(once)
    (tmp_path / "test_estimator.py").write_text(in_ci)
    for command, words in [(["once.py"], "quitting-2@1"), (["-m", "pytest", "-q"], "1 passed")]:
        run = subprocess.run(
            [sys.executable, *command],
            cwd=tmp_path,
            env=environment(url=embedded.url),
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert words in run.stdout, run.stdout + run.stderr
