"""The folders of releases, whose files are written once."""

import sys
from pathlib import Path

import pytest

from cohortsmith import __version__

RELEASES = Path(__file__).with_name("releases")
RELEASED = sorted(folder.name for folder in RELEASES.iterdir() if folder.is_dir())
THIS_RELEASE = RELEASES / __version__


def each(cases, quick):
    """Pairs of a release and a name. Only the oldest release's `quick` names are not slow."""
    return [
        pytest.param(
            release,
            name,
            marks=() if release == RELEASED[0] and name in quick else pytest.mark.slow,
        )
        for release, name in cases
    ]


def refuse_to_overwrite(*paths):
    for path in paths:
        if path.exists():
            sys.exit(f"{path} exists, and is never written again. Raise `__version__` first.")
