"""Fifty clients with mixed requests, against one server on loopback, while a fit runs."""

import random
import re
import statistics
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import httpx
import psutil

from bench.service import Service, print_table, serving

RUNS, QUICK_RUNS = 1, 0
_CLIENTS = 50
_WARM_UP_SECONDS, _SECONDS = 15, 120
_MOST_REQUESTS_EACH = 2000
_MODEL = "/models/example"
# Name: weight, method, path.
_MIX = {
    "1,000 rows, CSV": (6, "GET", f"{_MODEL}/samples?n=1000"),
    "50,000 rows, Parquet": (1, "GET", f"{_MODEL}/samples?n=50000&format=parquet"),
    "abandoned stream": (1, "GET", f"{_MODEL}/samples?n=100000000"),
    "benchmark rows": (2, "GET", "/benchmarks/rct/samples?n=1000&format=arrow"),
    "effects": (2, "POST", f"{_MODEL}/effects"),
    "version": (4, "GET", _MODEL),
    "jobs": (3, "GET", "/jobs?limit=10"),
    "upload": (1, "POST", "/datasets"),
}


def _megabytes(service: Service) -> float:
    """Of all the API's processes: their data, with shared pages once, and one copy of libraries."""
    parent = psutil.Process(service.pid)
    forks = [child for child in parent.children() if child.cmdline() == parent.cmdline()]
    data = libraries = 0
    for process in (parent, *forks):
        text = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
        sizes = {name: int(kb) for name, kb in re.findall(r"(\w+): +(\d+) kB", text)}
        data += sizes["Pss_Anon"]
        libraries = max(libraries, sizes["Rss"] - sizes["Anonymous"])
    return 1024 * (data + libraries) / 1e6


@dataclass
class _Run:
    service: Service
    start: float
    table: bytes
    idle: float
    answers: list[tuple[str, str, float]] = field(default_factory=list)
    health: list[float] = field(default_factory=list)
    memory: list[float] = field(default_factory=list)
    fitting: list[bool] = field(default_factory=list)

    @property
    def going(self) -> bool:
        return time.monotonic() < self.start + _SECONDS

    @property
    def warm(self) -> bool:
        return time.monotonic() >= self.start

    def client(self, seed: int) -> None:
        """Asks again at once, unless it is told to wait."""
        weights = [weight for weight, _, _ in _MIX.values()]
        with self.service.connect() as client:
            for name in random.Random(seed).choices(list(_MIX), weights, k=_MOST_REQUESTS_EACH):
                if not self.going:
                    return
                started = time.monotonic()
                outcome, pause = self._ask(client, name)
                if self.warm or outcome not in ("served", "429"):
                    self.answers.append((name, outcome, time.monotonic() - started))
                time.sleep(pause)

    def _ask(self, client: httpx.Client, name: str) -> tuple[str, float]:
        _, method, path = _MIX[name]
        content = self.table if name == "upload" else None
        try:
            with client.stream(method, path, content=content) as response:
                if name == "abandoned stream":
                    next(response.iter_raw())
                else:
                    response.read()
        except httpx.TransportError as error:
            return type(error).__name__, 0
        pause = float(response.headers.get("retry-after", 0))
        return "served" if response.is_success else str(response.status_code), pause

    def watch(self) -> None:
        due = 0.0
        with self.service.connect() as client:
            while self.going:
                started = time.monotonic()
                client.get(client.base_url.join("/healthz")).raise_for_status()
                if self.warm:
                    self.health.append(time.monotonic() - started)
                if self.warm and time.monotonic() >= due:
                    self.memory.append(_megabytes(self.service))
                    due = time.monotonic() + 1  # reading it is slow
                time.sleep(0.1)

    def keep_fitting(self, order: dict[str, Any]) -> None:
        while self.going:
            job = self.service.ask("POST", "/fits", json=order)
            while self.going and job["finished_at"] is None:
                job = self.service.ask("GET", f"/jobs/{job['id']}?wait=1")
                if self.warm:
                    self.fitting.append(job["state"] == "running")
            if job["state"] == "failed":
                raise RuntimeError(f"a fit failed: {job['error']}")


def _milliseconds(seconds: list[float]) -> list[str]:
    if len(seconds) < 2:
        return ["", "", ""]
    cuts = statistics.quantiles(seconds, n=100, method="inclusive")
    return [f"{1000 * value:,.0f}" for value in (cuts[49], cuts[98], max(seconds))]


def _measure() -> _Run:
    with serving("--example") as service:
        service.download(f"{_MODEL}/samples", n=1)
        idle = _megabytes(service)
        source = "/benchmarks/weak-overlap"
        large = service.download(f"{source}/samples", n=50_000, seed=0)
        order = {
            "dataset": service.ask("POST", "/datasets", content=large)["id"],
            "model": "load",
            "study": service.ask("GET", source)["study"],
        }
        table = service.download(f"{source}/samples", n=200, seed=0)
        measured = _Run(service, time.monotonic() + _WARM_UP_SECONDS, table, idle)
        with ThreadPoolExecutor(_CLIENTS + 2) as pool:
            tasks = [pool.submit(measured.watch), pool.submit(measured.keep_fitting, order)]
            tasks += [pool.submit(measured.client, seed) for seed in range(_CLIENTS)]
        for task in tasks:
            task.result()
        return measured


def _report(measured: _Run) -> None:
    outcomes: dict[str, Counter[str]] = defaultdict(Counter)
    for name, outcome, _ in measured.answers:
        outcomes[name][outcome] += 1
    rows: list[list[object]] = []
    for name in _MIX:
        served, refused = (outcomes[name].pop(outcome, 0) for outcome in ("served", "429"))
        times = [time for *which, time in measured.answers if which == [name, "served"]]
        rows.append([name, served, refused, dict(outcomes[name]) or 0, *_milliseconds(times)])
    rows.append(["`/healthz`", len(measured.health), 0, 0, *_milliseconds(measured.health)])
    print_table(
        ["request", "served", "429", "errors", "median (ms)", "p99 (ms)", "most (ms)"], rows
    )
    size = max(len(measured.memory) // 4, 1)
    quarters = [measured.memory[k * size : (k + 1) * size] for k in range(4)]
    print_table(
        ["idle MB", *(f"peak MB, quarter {k}" for k in (1, 2, 3, 4)), "a fit was running"],
        [
            [
                *(f"{mb:.0f}" for mb in (measured.idle, *map(max, quarters))),
                f"{statistics.mean(measured.fitting):.0%}",
            ]
        ],
    )
    if any(outcomes.values()):
        raise SystemExit("Some requests failed.")


def run(runs: int) -> None:
    for _ in range(runs):
        _report(_measure())
