"""Runs each job in a child process, so that cancelling it, or its crash, harms nothing else."""

import logging
import os
import queue
import subprocess
import sys
import threading
from contextlib import suppress

from sqlalchemy.exc import DBAPIError

from cohortsmith.registry.attempts import Attempt, AttemptLostError
from cohortsmith.registry.registry import Registry

_WATCH_SECONDS = 0.5

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._stopping = threading.Event()
        self._slots: queue.SimpleQueue[int] = queue.SimpleQueue()
        for slot in range(registry.settings.worker_concurrency):
            self._slots.put(slot)
        # Started ahead of time, which hides the seconds that importing torch takes.
        self._spare = self._start_child()
        self._spare_lock = threading.Lock()

    def stop(self) -> None:
        """Running jobs go back to the queue."""
        self._stopping.set()

    def run(self, job: str) -> None:
        if self._stopping.is_set() or (attempt := self._registry.attempts.claim(job)) is None:
            return
        slot = self._slots.get()
        try:
            with self._take_child() as child:
                try:
                    self._watch(child, attempt, slot)
                except AttemptLostError:
                    pass
                finally:
                    child.kill()
        finally:
            self._slots.put(slot)
        self._registry.versions.discard_unused(attempt)
        if not self._stopping.is_set() and self._registry.jobs.get(job).state == "queued":
            self._registry.jobs.publish(job)

    def _watch(self, child: subprocess.Popen[bytes], attempt: Attempt, slot: int) -> None:
        attempts = self._registry.attempts
        assert child.stdin is not None
        with suppress(BrokenPipeError):
            child.stdin.write(f"{attempt.job} {attempt.number} {slot}\n".encode())
        while not self._stopping.is_set():
            with suppress(subprocess.TimeoutExpired):
                code = child.wait(_WATCH_SECONDS)
                # This changes nothing where the child has recorded an ending of its own.
                how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
                attempts.abandon(attempt, f"its process {how}")
                return
            try:
                attempts.renew(attempt)
            except DBAPIError as error:
                log.warning(
                    "could not renew the lease of %s: %s", attempt.job, type(error).__name__
                )
        attempts.give_back(attempt)

    def _take_child(self) -> subprocess.Popen[bytes]:
        with self._spare_lock:
            child, self._spare = self._spare, self._start_child()
        return child if child.poll() is None else self._start_child()

    def _start_child(self) -> subprocess.Popen[bytes]:
        threads = str(self._registry.settings.job_threads)
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "cohortsmith_workers.child"],
            stdin=subprocess.PIPE,
            bufsize=0,
            env=os.environ | {"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads},
            start_new_session=True,
        )
