"""Runs the Python blocks of a page as one program, as a reader would."""

import re
import subprocess
import sys

from tests.support.server import ROOT, environment

_BREAK = "-- end of block --\n"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def printed_by(page, url, folder):
    """What each block prints."""
    program = "".join(f"{block}print({_BREAK!r}, end='')\n" for block in blocks(page, "python"))
    run = subprocess.run(
        [sys.executable, "-c", program],
        cwd=folder,
        env=environment(url=url) | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.split(_BREAK)[:-1]


_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")


def words(text):
    return _NUMBER.sub("#", text).split()


def numbers(text):
    return [float(each) for each in _NUMBER.findall(text)]
