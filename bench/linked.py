"""A trial of four tables, from files to files and as a stream, at two sizes each."""

import io
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
import psutil

from bench.service import Service, print_table, serving

RUNS, QUICK_RUNS = 1, 0
_SUBJECTS = (250, 2500)
_STREAMED = (5000, 50_000)
_SCENARIO = "/benchmarks/linked-trial"


def _measured(pid: int, work: Callable[[], object]) -> list[str]:
    """The seconds that it takes, and the peak megabytes of a process and its children."""
    root, peak, started = psutil.Process(pid), 0, time.perf_counter()
    with ThreadPoolExecutor(1) as pool:
        working = pool.submit(work)
        while wait([working], 0.2).not_done:
            with suppress(psutil.Error):
                family = [root, *root.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
        working.result()
    return [f"{time.perf_counter() - started:.0f}", f"{peak / 2**20:,.0f}"]


def _files(service: Service, subjects: int) -> dict[str, bytes]:
    asked = {"n": subjects, "seed": 0, "table": "*", "format": "parquet"}
    with zipfile.ZipFile(io.BytesIO(service.download(f"{_SCENARIO}/samples", **asked))) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _synthesized(subjects: int, files: dict[str, bytes]) -> list[object]:
    cells = sum(rows.height * rows.width for rows in map(pl.read_parquet, files.values()))
    with TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).write_bytes(data)
        command = [sys.executable, "-m", "cohortsmith", "synthesize", *files, "--out", "out"]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
            figures = _measured(process.pid, process.wait)
    if process.returncode:
        raise RuntimeError("the command failed")
    return [f"{subjects:,}", f"{cells:,}", *figures]


def _fitted(service: Service, files: dict[str, bytes]) -> str:
    study, data = service.ask("GET", _SCENARIO)["study"], dict(files)
    for name, table in study["tables"].items():
        table["dataset"] = service.ask("POST", "/datasets", content=data[f"{name}.parquet"])["id"]
    return service.fit(data[f"{study['table']}.parquet"], study)[0]


def _streamed(service: Service, ref: str, subjects: int) -> list[object]:
    def read() -> None:
        asked: dict[str, str | int] = {"n": subjects, "seed": 0, "table": "*"}
        with service.client.stream("GET", f"/models/{ref}/samples", params=asked) as response:
            for _ in response.raise_for_status().iter_raw():
                pass

    return [f"{subjects:,}", *_measured(service.pid, read)]


def run(runs: int) -> None:
    with serving() as service:
        trials = {subjects: _files(service, subjects) for subjects in _SUBJECTS}
        ref = _fitted(service, trials[_SUBJECTS[0]])
        print_table(
            ["subjects streamed", "seconds", "the server's peak memory (MB)"],
            (_streamed(service, ref, subjects) for subjects in _STREAMED for _ in range(runs)),
        )
    print_table(
        ["subjects uploaded", "cells", "seconds", "peak memory of all processes (MB)"],
        (_synthesized(*trial) for trial in trials.items() for _ in range(runs)),
    )
