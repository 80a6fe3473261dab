"""How a fit's time and memory grow with subjects, with columns and with visits."""

import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from multiprocessing import get_context

import numpy as np
import polars as pl
import psutil

from bench import local
from bench.service import print_table
from cohortsmith.spec.study import Study

RUNS, QUICK_RUNS = 1, 0
# Scenario, its parameters, and subjects.
_SIZES: list[tuple[str, dict[str, int], int]] = [
    ("weak-overlap", {"beta": 1}, 50_000),
    ("weak-overlap", {"beta": 1}, 500_000),
    ("sun", {"p": 20}, 5000),
    ("sun", {"p": 200}, 5000),
    ("feedback", {"visits": 4}, 2000),
    ("feedback", {"visits": 40}, 2000),
]


def _fit(rows: pl.DataFrame, study: Study, seed: int) -> tuple[float, float]:
    """Processor time, and the megabytes added at the peak."""
    # A first, tiny fit leaves a process that has loaded everything.
    tiny = local.scenario("rct")
    local.fit(local.sample(tiny, seed, n=50), tiny.study(), seed, max_steps=20)
    process, started = psutil.Process(), time.process_time()
    peak = before = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(local.fit, rows, study, seed)
        while wait([fitting], 0.02).not_done:
            peak = max(peak, process.memory_info().rss)
        fitting.result()
    return time.process_time() - started, (peak - before) / 2**20


def _row(name: str, parameters: dict[str, int], subjects: int, runs: int) -> list[object]:
    scenario, found = local.scenario(name, **parameters), []
    for seed in range(runs):
        rows = local.sample(scenario, seed, n=subjects)
        # A fresh process has no freed memory to reuse.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            found.append(pool.submit(_fit, rows, scenario.study(), seed).result())
    seconds, memory = np.median(found, 0)
    label = ", ".join([f"`{name}`", *(f"{key} {value}" for key, value in parameters.items())])
    return [label, f"{subjects:,}", f"{seconds:.1f}", f"{memory:,.0f}"]


def run(runs: int) -> None:
    print_table(
        ["scenario", "subjects", "processor time (s)", "memory added (MB)"],
        (_row(*size, runs) for size in _SIZES),
    )
