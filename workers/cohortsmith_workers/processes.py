"""The child processes that run jobs, as their supervisor sees them."""

import os
import selectors
import signal
import subprocess
import sys
import threading
from contextlib import suppress

from cohortsmith.registry.attempts import Attempt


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


class Spare:
    """A process started ahead of time, which hides the seconds that importing torch takes."""

    def __init__(self, threads: int, *, start_now: bool) -> None:
        self._threads, self._lock = threads, threading.Lock()
        self._process = JobProcess(threads) if start_now else None

    def take(self) -> JobProcess:
        with self._lock:
            taken, self._process = self._process, JobProcess(self._threads)
        if taken and taken.death:
            taken.kill()
        return taken if taken and not taken.death else JobProcess(self._threads)

    def close(self) -> None:
        if self._process:
            self._process.kill()
