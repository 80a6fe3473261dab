"""The process that runs one attempt. It loads torch, then reads `job attempt slot` on its input."""

import logging
import os
import sys
import time
from contextlib import suppress

import torch
from sqlalchemy.exc import DBAPIError

from cohortsmith.errors import CohortsmithError
from cohortsmith.frengression import runtime
from cohortsmith.registry.attempts import Attempt, AttemptLostError
from cohortsmith.registry.jobs import JobError
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Settings
from cohortsmith_workers.lifeline import when_parent_exits
from cohortsmith_workers.runners import RUNNERS

_REPORT_EVERY_SECONDS = 0.25

log = logging.getLogger(__name__)


class _Progress:
    def __init__(self, registry: Registry, attempt: Attempt) -> None:
        self._registry, self._attempt = registry, attempt
        self._stage, self._due = "", 0.0

    def __call__(self, stage: str, done: float) -> None:
        if stage != self._stage or time.monotonic() >= self._due:
            self._stage, self._due = stage, time.monotonic() + _REPORT_EVERY_SECONDS
            with suppress(DBAPIError):  # progress is not worth losing the work for
                self._registry.attempts.report(self._attempt, stage, round(done, 4))


def _run(registry: Registry, attempt: Attempt, slot: int) -> None:
    job = registry.jobs.get(attempt.job)
    try:
        device = runtime.choose_device(registry.settings.device, slot)
        RUNNERS[job.kind](registry, attempt, job.request, device, _Progress(registry, attempt))
    except (AttemptLostError, DBAPIError):
        raise
    except CohortsmithError as error:
        registry.attempts.fail(
            attempt, JobError(code=error.code, detail=error.detail, errors=error.errors)
        )
    except Exception as error:
        log.exception("job %s failed", attempt.job)
        detail = f"The job failed with {type(error).__name__}. The worker's log has the details."
        registry.attempts.fail(attempt, JobError(code="job_failed", detail=detail))


def main() -> None:
    settings = Settings()
    runtime.configure(settings.job_threads)
    torch.set_flush_denormal(True)
    if order := sys.stdin.readline().split():
        when_parent_exits(lambda: os._exit(1))
        with suppress(AttemptLostError):
            _run(Registry(settings), Attempt(order[0], int(order[1])), int(order[2]))


if __name__ == "__main__":
    main()
