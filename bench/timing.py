"""Time by the clock and by the processor. On a busy machine only the second is steady."""

import statistics
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Spent:
    clock: float
    processor: float

    def __add__(self, other: "Spent") -> "Spent":
        return Spent(self.clock + other.clock, self.processor + other.processor)


def median(spent: Sequence[Spent]) -> Spent:
    return Spent(
        statistics.median(each.clock for each in spent),
        statistics.median(each.processor for each in spent),
    )


def timed(work: Callable[[], object], pid: int | None = None) -> Spent:
    """The processor time is this process's, or that of `pid` and all its descendants."""

    def used() -> float:
        if pid is None:
            return time.process_time()
        total, parent = 0.0, psutil.Process(pid)
        for process in (parent, *parent.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:4])  # its own, and its ended children's
        return total

    before, started = used(), time.perf_counter()
    work()
    return Spent(time.perf_counter() - started, used() - before)
