"""An earlier release's source, from this repository's history."""

import io
import subprocess
import tarfile
from pathlib import Path

from bench.baselines.running import CACHE, ROOT

FIRST_RELEASE = "9235168"


def source_of(commit: str) -> list[Path]:
    """The folders of its packages. It runs on the libraries that are installed now."""
    if not (folder := CACHE / commit).exists():
        command = ["git", "archive", commit, "app", "workers", "migrations"]
        packed = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
    return sorted(folder.iterdir())
