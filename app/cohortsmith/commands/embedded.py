"""A server for one command, where none is running."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from cohortsmith.client import Client, ClientError, UnreachableError

HAS_SERVER = find_spec("cohortsmith.launcher") is not None
NO_SERVER = (
    "This install is the client alone. Name a running server in COHORTSMITH_URL, or replace "
    "cohortsmith-client with the whole of cohortsmith."
)
# These would lead it to an installation that outlasts it, or keep it from its work.
_NOT_INHERITED = ("DATABASE_URL", "BROKER_URL", "STORAGE_URL", "WORKER_QUEUES", "ALLOWED_HOSTS")


def is_serving(url: str | None) -> bool:
    """Asked without a key, so that whatever else has the port learns nothing."""
    # A portal answers only with its headers, and only an address that was named can be one.
    headers: dict[str, str] | None = None if url or os.environ.get("COHORTSMITH_URL") else {}
    with Client(url, "", timeout=10, retries=0, headers=headers) as client:
        try:
            client.release()
        except ClientError as error:
            if error.code in ("server_unreachable", "unexpected_response"):
                return False
    return True


@contextmanager
def embedded_server(*, automatic_reports: bool) -> Iterator[tuple[str, str]]:
    """Its address and its key. It stops, and removes its folder, even if this process is killed."""
    withheld = {f"COHORTSMITH_{name}" for name in _NOT_INHERITED}
    environment = {name: v for name, v in os.environ.items() if name.upper() not in withheld}
    own = {
        "AUTOMATIC_REPORTS": str(automatic_reports),
        "AUTOMATIC_EFFECTS": "false",
        "API_PROCESSES": "1",
        "LOG_LEVEL": "error",
        "SHUTDOWN_SECONDS": "0",
        "WORKER_CONCURRENCY": "1",
    }
    # In a session of its own, so that Ctrl-C reaches it only through the closing of its input.
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "cohortsmith.launcher"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment | {f"COHORTSMITH_{name}": value for name, value in own.items()},
        start_new_session=True,
    ) as process:
        assert process.stdin is not None
        assert process.stdout is not None
        folder = None
        try:
            if not (line := process.stdout.readline()):
                message = "A server could not be started. `cohortsmith serve` says why."
                raise UnreachableError("server_not_started", message)
            url, key, folder = json.loads(line)
            yield url, key
        finally:
            process.stdin.close()
            process.wait()
            if folder:  # in case it was the one that was killed
                shutil.rmtree(folder, ignore_errors=True)
