"""The child processes that run jobs, as their supervisor sees them."""

import os
import selectors
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

from cohortsmith.registry.attempts import Attempt

_KEPT_SECONDS = 20


class JobProcess:
    """It takes one attempt at a time on its input, and writes a byte when that has ended."""

    def __init__(self, threads: int) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "cohortsmith_workers.child"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=os.environ | {"OMP_NUM_THREADS": str(threads), "MKL_NUM_THREADS": str(threads)},
            start_new_session=True,
        )
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._orders, self._answers = self._process.stdin, self._process.stdout
        self.pid = self._process.pid

    @property
    def death(self) -> str | None:
        """How it died, if it has."""
        if (code := self._process.poll()) is None:
            return None
        return f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"

    def begin(self, attempt: Attempt, slot: int) -> None:
        with suppress(BrokenPipeError):
            self._orders.write(f"{attempt.job} {attempt.number} {slot}\n".encode())

    def has_finished(self, seconds: float) -> bool:
        """Waits for the attempt's end, and returns early if the process dies."""
        with selectors.DefaultSelector() as selector:
            selector.register(self._answers, selectors.EVENT_READ)
            if not selector.select(seconds):
                return False
        if self._answers.read(1):
            return True
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        return False

    def kill(self) -> None:
        if self._process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)  # with whatever it has started
        self._process.wait()
        self._orders.close()
        self._answers.close()


class Processes:
    """Hides the seconds that importing torch takes.

    A spare is started ahead of time. A process is also kept for a moment after its job, in case
    another follows, and then ended, which frees its memory and its GPU. With `by_slot`, it serves
    only the slot that it began with, and so only that slot's GPU.
    """

    def __init__(self, threads: int, *, start_spare: bool, by_slot: bool) -> None:
        self._threads, self._by_slot, self._lock = threads, by_slot, threading.Lock()
        self._spare = JobProcess(threads) if start_spare else None
        self._kept: dict[JobProcess, tuple[int, float]] = {}

    def take(self, slot: int) -> JobProcess:
        with self._lock:
            for kept, (own_slot, _) in reversed(self._kept.items()):
                if not kept.death and (own_slot == slot or not self._by_slot):
                    del self._kept[kept]
                    return kept
            spare, self._spare = self._spare, JobProcess(self._threads)
        return spare if spare and not spare.death else JobProcess(self._threads)

    def keep(self, slot: int, process: JobProcess) -> None:
        with self._lock:
            self._kept[process] = slot, time.monotonic()

    def end_idle(self, seconds: float = _KEPT_SECONDS) -> None:
        with self._lock:
            for process, (_, since) in list(self._kept.items()):
                if time.monotonic() >= since + seconds:
                    del self._kept[process]
                    process.kill()

    def close(self) -> None:
        self.end_idle(0)
        if self._spare:
            self._spare.kill()
