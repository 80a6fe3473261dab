"""Memory and first byte of streams, each format on a fresh server."""

import statistics
import time

import psutil

from bench.mode import Mode
from bench.service import STREAMED, Service, print_table, serving

RUNS, QUICK_RUNS = 15, 3
_PATH = "/models/example/samples"


def _first_byte_ms(service: Service, format: str, n: int) -> float:
    time.sleep(0.2)  # lets the stream before this one wind down
    started = time.perf_counter()
    with service.client.stream("GET", _PATH, params={"n": n, "format": format}) as response:
        next(response.raise_for_status().iter_raw())
        return 1000 * (time.perf_counter() - started)


def _peak(service: Service, format: str, n: int) -> float:
    """The API's largest resident memory in MB."""
    process, peak, due = psutil.Process(service.pid), 0, 0.0
    with service.client.stream("GET", _PATH, params={"n": n, "format": format}) as response:
        for _ in response.raise_for_status().iter_raw():
            if time.perf_counter() >= due:
                peak, due = max(peak, process.memory_info().rss), time.perf_counter() + 0.01
    return peak / 1e6


def _measure(format: str, runs: int, most: int) -> list[object]:
    with serving("--example", "--processes=1") as service:
        small, large = (_peak(service, format, n) for n in (most // 10, most))
        trials = [[_first_byte_ms(service, format, n) for n in (10**4, most)] for _ in range(runs)]
    waits = [f"{statistics.median(each):.0f}" for each in zip(*trials, strict=True)]
    return [format, f"{small:.0f}", f"{large:.0f}", f"{large / small - 1:+.1%}", *waits]


def run(runs: int, mode: Mode) -> None:
    most, formats = (10**6, ("csv",)) if mode.quick else (10**7, STREAMED)
    header = [
        "format",
        f"MB, {most // 10:,} rows",
        f"MB, {most:,}",
        "change",
        "first byte, 10,000 (ms)",
        f"first byte, {most:,} (ms)",
    ]
    print_table(header, (_measure(format, runs, most) for format in formats))
