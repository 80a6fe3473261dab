"""Memory, first byte and speed of streams, each format on a fresh server."""

import statistics
import time
from typing import get_args

import psutil

from bench.service import Service, print_table, serving
from cohortsmith.spec.queries import TableFormat

_PATH = "/models/example/samples"


def _first_byte_ms(service: Service, format: str, n: int) -> float:
    time.sleep(0.2)  # lets the stream before this one wind down
    started = time.perf_counter()
    with service.client.stream("GET", _PATH, params={"n": n, "format": format}) as response:
        next(response.raise_for_status().iter_raw())
        return 1000 * (time.perf_counter() - started)


def _peak_and_speed(service: Service, format: str, n: int) -> tuple[float, float]:
    """The API's largest resident memory in MB, and rows a second."""
    process, peak, due = psutil.Process(service.pid), 0, 0.0
    started = time.perf_counter()
    with service.client.stream("GET", _PATH, params={"n": n, "format": format}) as response:
        for _ in response.raise_for_status().iter_raw():
            if time.perf_counter() >= due:
                peak, due = max(peak, process.memory_info().rss), time.perf_counter() + 0.01
    return peak / 1e6, n / (time.perf_counter() - started)


def _measure(format: str, runs: int) -> list[object]:
    with serving("--example") as service:
        small, _ = _peak_and_speed(service, format, 10**6)
        large, speed = _peak_and_speed(service, format, 10**7)
        trials = [[_first_byte_ms(service, format, n) for n in (10**4, 10**7)] for _ in range(runs)]
    waits = [f"{statistics.median(each):.0f}" for each in zip(*trials, strict=True)]
    return [
        format,
        f"{small:.0f}",
        f"{large:.0f}",
        f"{large / small - 1:+.1%}",
        *waits,
        f"{round(speed, -3):,.0f}",
    ]


def run(runs: int) -> None:
    header = [
        "format",
        "MB, 1 million",
        "MB, 10 million",
        "change",
        "first byte, 10,000 (ms)",
        "first byte, 10 million (ms)",
        "rows a second",
    ]
    print_table(header, (_measure(format, runs) for format in get_args(TableFormat)))
