"""Runs jobs in child processes, so that cancelling one, or its crash, harms nothing else.

Each queue has slots of its own. A message wakes a slot, which then takes jobs from the database
until none waits.
"""

import logging
import math
import time
from queue import Empty, SimpleQueue

from structlog.contextvars import bound_contextvars

from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Queue
from cohortsmith_workers.processes import JobProcess, Spare
from cohortsmith_workers.watch import Watch

# Keeps a message from spinning while the worker that seems to have room is in fact dead.
_PASS_ON_SECONDS = 0.05

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, registry: Registry) -> None:
        self._registry, settings = registry, registry.settings
        self._stop_by = math.inf
        self._free: dict[Queue, SimpleQueue[int]] = {}
        self._spares: dict[Queue, Spare] = {}
        for queue, count in settings.slots.items():
            # A second queue gets its spare with its first job, and never takes the first's.
            self._spares[queue] = Spare(settings.job_threads, start_now=not self._spares)
            self._free[queue] = SimpleQueue()
            for slot in range(count):
                self._free[queue].put(slot)

    @property
    def is_stopping(self) -> bool:
        return self._stop_by < math.inf

    def stop(self) -> None:
        """Takes no more jobs. Those that do not end in time go back to the queue."""
        grace = self._registry.settings.shutdown_seconds
        self._stop_by = min(self._stop_by, time.monotonic() + grace)

    def close(self) -> None:
        for spare in self._spares.values():
            spare.close()

    def free_slots(self, queue: Queue) -> int:
        return 0 if self.is_stopping else self._free[queue].qsize()

    def wake(self, job: str, queue: Queue) -> None:
        try:
            slot = self._free[queue].get_nowait()
        except Empty:
            self._pass_on(job, queue)
            return
        try:
            self._drain(queue, slot)
        finally:
            self._free[queue].put(slot)

    def _pass_on(self, job: str, queue: Queue) -> None:
        """If no worker has room, the first to finish a job will find this one."""
        load = self._registry.queues.load(queue)
        if load.running < load.slots and self._registry.jobs.get(job).state == "queued":
            time.sleep(_PASS_ON_SECONDS)
            self._registry.broker.publish(job, queue)

    def _drain(self, queue: Queue, slot: int) -> None:
        """One process serves a run of jobs. It then ends, which frees its memory and its GPU."""
        process: JobProcess | None = None
        try:
            while not self.is_stopping and (attempt := self._registry.attempts.claim(queue)):
                if process is None or process.death:
                    process = self._spares[queue].take()
                with bound_contextvars(**self._registry.attempts.log_context(attempt)):
                    self._run(attempt, queue, slot, process)
        finally:
            if process:
                process.kill()

    def _run(self, attempt: Attempt, queue: Queue, slot: int, process: JobProcess) -> None:
        log.info("attempt started", extra={"queue": queue, "pid": process.pid})
        started = time.monotonic()
        process.begin(attempt, slot)
        watch = Watch(self._registry, attempt, queue, lambda: time.monotonic() >= self._stop_by)
        if not watch.until_ended(process):
            process.kill()
        job = self._registry.jobs.get(attempt.job)
        outcome = {
            "state": job.state if job.attempt == attempt.number else "superseded",
            "error": job.error and job.error.code,
            "seconds": round(time.monotonic() - started, 2),
        }
        try:
            self._registry.versions.discard_unused(attempt)
        finally:
            log.info("attempt ended", extra=outcome)
