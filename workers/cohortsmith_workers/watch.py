"""Sees one attempt through: its lease, its deadline, and every way in which it can end."""

import logging
import time
from collections.abc import Callable

from cohortsmith.registry.attempts import Attempt, AttemptLostError
from cohortsmith.registry.database import DATABASE_DOWN
from cohortsmith.registry.jobs import JobError
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Queue
from cohortsmith_workers.processes import JobProcess

_WATCH_SECONDS = 0.5
# For what a job does after it has recorded its success, such as queueing the next.
_LAST_WORDS_SECONDS = 30

log = logging.getLogger(__name__)


class Watch:
    def __init__(
        self, registry: Registry, attempt: Attempt, queue: Queue, must_stop: Callable[[], bool]
    ) -> None:
        self._registry, self._attempt, self._must_stop = registry, attempt, must_stop
        self._setting = "fit_seconds" if queue == "fits" else "short_job_seconds"
        self._allowed: float = getattr(registry.settings, self._setting)
        self._started = self._renewed = time.monotonic()

    def until_ended(self, process: JobProcess) -> bool:
        """Whether the process is fit for another job. If not, the caller must kill it."""
        try:
            while not process.has_finished(_WATCH_SECONDS):
                if self._interrupted(process):
                    return False
                self._hold()
        except AttemptLostError:
            job = self._registry.jobs.get(self._attempt.job)
            succeeded = (job.state, job.attempt) == ("succeeded", self._attempt.number)
            return succeeded and process.has_finished(_LAST_WORDS_SECONDS)
        return True

    def _interrupted(self, process: JobProcess) -> bool:
        attempts = self._registry.attempts
        if death := process.death:
            # This changes nothing where the process has recorded an ending of its own.
            attempts.abandon(self._attempt, f"its process {death}")
        elif time.monotonic() > self._started + self._allowed:
            detail = (
                f"The job was stopped after {self._allowed:g} seconds. Ask for less, or raise "
                f"COHORTSMITH_{self._setting.upper()}."
            )
            attempts.fail(self._attempt, JobError(code="deadline_exceeded", detail=detail))
        elif self._must_stop():
            attempts.give_back(self._attempt)
        else:
            return False
        return True

    def _hold(self) -> None:
        """Between renewals a read is enough to notice a cancellation."""
        attempts = self._registry.attempts
        try:
            if time.monotonic() < self._renewed + self._registry.settings.heartbeat_seconds:
                attempts.confirm(self._attempt)
            else:
                attempts.renew(self._attempt)
                self._renewed = time.monotonic()
        except DATABASE_DOWN as error:
            log.warning("could not renew the lease", extra={"error": type(error).__name__})
