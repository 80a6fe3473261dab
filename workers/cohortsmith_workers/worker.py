"""The Celery worker. Its threads only supervise; child processes do the work."""

import os
import signal

from celery import signals

from cohortsmith.registry.broker import RUN_JOB
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Settings
from cohortsmith_workers.lifeline import when_parent_exits
from cohortsmith_workers.supervisor import Supervisor
from cohortsmith_workers.sweeper import Sweeper


def run_worker(*, follow_parent: bool) -> None:
    settings = Settings()
    registry = Registry(settings)
    supervisor, sweeper = Supervisor(registry), Sweeper(registry)
    celery = registry.broker.celery

    def run_job(job_id: str) -> None:
        supervisor.run(job_id)

    celery.task(name=RUN_JOB)(run_job)
    signals.worker_ready.connect(lambda **_: sweeper.start(), weak=False)
    signals.worker_shutting_down.connect(lambda **_: supervisor.stop(), weak=False)
    if follow_parent:
        when_parent_exits(lambda: os.kill(os.getpid(), signal.SIGTERM))
    worker = celery.Worker(
        pool_cls="threads",
        concurrency=settings.worker_concurrency,
        hostname=sweeper.worker_id,
        loglevel="WARNING",
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    try:
        worker.start()
    finally:
        sweeper.stop()
    raise SystemExit(worker.exitcode)
