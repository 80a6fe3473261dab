"""A server for one benchmark, and the calls that benchmarks share."""

import os
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import httpx


@dataclass(frozen=True)
class Service:
    pid: int
    client: httpx.Client

    def connect(self) -> httpx.Client:
        """Another client, with a connection of its own."""
        return httpx.Client(base_url=self.client.base_url, timeout=120, trust_env=False)

    def ask(self, method: str, path: str, **request: Any) -> Any:
        return self.client.request(method, path, **request).raise_for_status().json()

    def download(self, path: str, **query: Any) -> bytes:
        return self.client.get(path, params=query).raise_for_status().content

    def fit(self, data: bytes, study: Any, **rest: Any) -> tuple[str, float]:
        """The new version, and the seconds that its job ran."""
        dataset = self.ask("POST", "/datasets", content=data)
        order = {"dataset": dataset["id"], "model": "bench", "study": study} | rest
        return self._finish(self.ask("POST", "/fits", json=order))

    def derive(self, ref: str, **changes: Any) -> tuple[str, float]:
        return self._finish(self.ask("POST", f"/models/{ref}/derive", json=changes))

    def _finish(self, job: Any) -> tuple[str, float]:
        job = self.ask("GET", f"/jobs/{job['id']}?wait=3600")
        if job["state"] != "succeeded":
            raise RuntimeError(f"the job did not succeed: {job}")
        start, end = (datetime.fromisoformat(job[key]) for key in ("started_at", "finished_at"))
        return job["result"]["model"], (end - start).total_seconds()


@contextmanager
def serving(
    *options: str, source: Sequence[Path] = (), one_core: bool = False
) -> Iterator[Service]:
    """`source` has the folders of another release's packages. `one_core` needs Linux."""
    environment = os.environ | ({"PYTHONPATH": os.pathsep.join(map(str, source))} if source else {})
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "cohortsmith", "serve", "--port=0", "--data-dir", folder]
        with subprocess.Popen(
            [*command, *options], env=environment, stdout=subprocess.PIPE, text=True
        ) as process:
            try:
                if one_core:  # before it starts any thread or child, which inherit this
                    os.sched_setaffinity(process.pid, {min(os.sched_getaffinity(0))})
                found = (re.search(r"serving at (\S+)", line) for line in process.stdout or [])
                url = next(match[1] for match in found if match)
                with httpx.Client(base_url=f"{url}/v1", timeout=None, trust_env=False) as client:
                    yield Service(process.pid, client)
            finally:
                process.terminate()


def print_table(header: list[str], rows: Iterable[list[object]]) -> None:
    """As Markdown, row by row as they are measured."""
    print("\n| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


STREAMED = ("csv", "ndjson", "arrow", "parquet")
