"""Runs jobs in child processes, so that cancelling one, or its crash, harms nothing else.

Each queue has slots of its own. A message or a sweep wakes a slot, whose thread then takes jobs
from the database until none waits.
"""

import logging
import math
import threading
import time
from queue import Empty, LifoQueue

from structlog.contextvars import bound_contextvars

from cohortsmith.registry.attempts import Attempt
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Queue
from cohortsmith_workers.processes import Processes
from cohortsmith_workers.watch import Watch

# Keeps a message from spinning while the worker that seems to have room is in fact dead.
_PASS_ON_SECONDS = 0.05
# For giving jobs back. Past it, as when the database is frozen, their leases run out instead.
_PARTING_SECONDS = 5

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, registry: Registry) -> None:
        self._registry, settings = registry, registry.settings
        self._stop_by = math.inf
        self._free: dict[Queue, LifoQueue[int]] = {}
        # Beside fits, other jobs get their spare with the first of them, and never take the fits'.
        has_fits = "fits" in settings.slots
        self._for_fits = Processes(settings.job_threads, start_spare=has_fits, by_slot=True)
        self._for_others = Processes(settings.job_threads, start_spare=not has_fits, by_slot=False)
        for queue, count in settings.slots.items():
            self._free[queue] = LifoQueue()  # the slot used last may still have its process
            for slot in reversed(range(count)):
                self._free[queue].put(slot)

    @property
    def is_stopping(self) -> bool:
        return self._stop_by < math.inf

    def stop(self) -> None:
        """Takes no more jobs. Those that do not end in time go back to the queue."""
        grace = self._registry.settings.shutdown_seconds
        self._stop_by = min(self._stop_by, time.monotonic() + grace)

    def close(self) -> None:
        """Returns once every job has ended or gone back."""
        self.stop()
        slots = self._registry.settings.slots
        while time.monotonic() < self._stop_by + _PARTING_SECONDS and any(
            free.qsize() < slots[queue] for queue, free in self._free.items()
        ):
            time.sleep(0.02)
        self._for_fits.close()
        self._for_others.close()

    def end_idle_processes(self) -> None:
        self._for_fits.end_idle()
        self._for_others.end_idle()

    def free_slots(self, queue: Queue) -> int:
        return 0 if self.is_stopping else self._free[queue].qsize()

    def wake(self, queue: Queue) -> bool:
        """Returns at once, with whether a slot was free."""
        if self.is_stopping:
            return False
        try:
            slot = self._free[queue].get_nowait()
        except Empty:
            return False
        name = f"{queue}-{slot}"
        threading.Thread(target=self._drain, args=(queue, slot), daemon=True, name=name).start()
        return True

    def pass_on(self, job: str, queue: Queue) -> None:
        """If no worker has room, the first to finish a job will find this one."""
        load = self._registry.queues.load(queue)
        if load.running < load.slots and self._registry.jobs.get(job).state == "queued":
            time.sleep(_PASS_ON_SECONDS)
            self._registry.broker.publish(job, queue)

    def _drain(self, queue: Queue, slot: int) -> None:
        try:
            while not self.is_stopping and (attempt := self._registry.attempts.claim(queue)):
                with bound_contextvars(**self._registry.attempts.log_context(attempt)):
                    self._run(attempt, queue, slot)
        except Exception:
            log.exception("a slot failed")  # a sweeper recovers whatever was under way
        finally:
            self._free[queue].put(slot)

    def _run(self, attempt: Attempt, queue: Queue, slot: int) -> None:
        processes = self._for_fits if queue == "fits" else self._for_others
        process, reusable = processes.take(slot), False
        log.info("attempt started", extra={"queue": queue, "pid": process.pid})
        started = time.monotonic()
        process.begin(attempt, slot)
        watch = Watch(self._registry, attempt, queue, lambda: time.monotonic() >= self._stop_by)
        try:
            reusable = watch.until_ended(process)
        finally:
            if reusable:
                processes.keep(slot, process)
            else:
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
