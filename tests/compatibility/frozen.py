"""The folders of releases, whose files are written once."""

import sys
from pathlib import Path

from cohortsmith import __version__

RELEASES = Path(__file__).with_name("releases")
RELEASED = sorted(folder.name for folder in RELEASES.iterdir() if folder.is_dir())
THIS_RELEASE = RELEASES / __version__


def refuse_to_overwrite(*paths):
    for path in paths:
        if path.exists():
            sys.exit(f"{path} exists, and is never written again. Raise `__version__` first.")
