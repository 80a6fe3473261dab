"""The process that runs attempts. It loads torch, then reads `job attempt slot` lines."""

import logging
import os
import time
from contextlib import suppress
from queue import SimpleQueue

import torch
from structlog.contextvars import bound_contextvars

from cohortsmith.errors import CohortsmithError, UnavailableError
from cohortsmith.frengression import runtime
from cohortsmith.logs import configure_logging
from cohortsmith.registry.attempts import Attempt, AttemptLostError
from cohortsmith.registry.database import DATABASE_DOWN
from cohortsmith.registry.jobs import JobError
from cohortsmith.registry.queues import queue_of
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Settings
from cohortsmith_workers.lifeline import when_parent_exits
from cohortsmith_workers.report import queue_report
from cohortsmith_workers.runners import RUNNERS

_REPORT_EVERY_SECONDS = 0.5

log = logging.getLogger("cohortsmith_workers.child")  # __name__ is __main__


class _Progress:
    def __init__(self, registry: Registry, attempt: Attempt) -> None:
        self._registry, self._attempt = registry, attempt
        self._stage, self._due = "", 0.0

    def __call__(self, stage: str, done: float) -> None:
        if stage != self._stage or time.monotonic() >= self._due:
            self._stage, self._due = stage, time.monotonic() + _REPORT_EVERY_SECONDS
            with suppress(*DATABASE_DOWN):  # progress is not worth losing the work for
                self._registry.attempts.report(self._attempt, stage, round(done, 4))


def _run(registry: Registry, attempt: Attempt, slot: int) -> None:
    job = registry.jobs.get(attempt.job)
    try:
        if job.kind not in RUNNERS:
            raise UnavailableError(
                "unknown_job_kind", f"This worker cannot run a {job.kind!r} job. Upgrade it."
            )
        wanted = registry.settings.device if queue_of(job.kind) == "fits" else "cpu"
        device = runtime.choose_device(wanted, slot)
        registry.attempts.pay(attempt)
        RUNNERS[job.kind](registry, attempt, job.request, device, _Progress(registry, attempt))
        queue_report(registry, attempt)
    except (AttemptLostError, *DATABASE_DOWN):
        raise
    except CohortsmithError as error:
        registry.attempts.fail(
            attempt, JobError(code=error.code, detail=error.detail, errors=error.errors)
        )
    except Exception as error:
        log.exception("job failed")
        detail = f"The job failed with {type(error).__name__}. The worker's log has the details."
        registry.attempts.fail(attempt, JobError(code="job_failed", detail=detail))
        raise SystemExit(1) from None  # its state, or its GPU's, is not to be trusted again


def main() -> None:
    answers = os.dup(1)
    os.dup2(2, 1)  # so that nothing printed is taken for an answer
    orders: SimpleQueue[bytes] = SimpleQueue()
    when_parent_exits(lambda: os._exit(1), orders.put)
    settings, registry = Settings(), None
    configure_logging(settings)
    runtime.configure(settings.job_threads)
    torch.set_flush_denormal(True)
    while True:
        job, number, slot = orders.get().decode().split()
        registry = registry or Registry(settings)  # a spare holds no connection
        attempt = Attempt(job, int(number))
        with bound_contextvars(**registry.attempts.log_context(attempt)):
            try:
                _run(registry, attempt, int(slot))
            except AttemptLostError:
                log.info("attempt dropped")
        os.write(answers, b".")


if __name__ == "__main__":
    main()
