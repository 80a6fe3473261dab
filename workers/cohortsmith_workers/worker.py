"""The Celery worker. Its threads only supervise; child processes do the work."""

import logging
import os
import signal
import warnings

from celery import signals
from celery.exceptions import SecurityWarning

from cohortsmith.logs import configure_logging
from cohortsmith.registry.broker import RUN_JOB
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Queue, Settings
from cohortsmith_workers.lifeline import when_parent_exits
from cohortsmith_workers.supervisor import Supervisor
from cohortsmith_workers.sweeper import Sweeper

# Beyond the slots, so that a message is read even while the other queue's slots are all busy.
_LISTENING_THREADS = 2

log = logging.getLogger(__name__)


def run_worker(*, follow_parent: bool) -> None:
    settings = Settings()
    configure_logging(settings)
    if os.geteuid() == 0:
        # Celery says so as a warning, whose message the log leaves out.
        warnings.simplefilter("ignore", SecurityWarning)
        log.warning("the worker runs as root, which it does not need")
    registry = Registry(settings)
    supervisor = Supervisor(registry)
    sweeper = Sweeper(registry, supervisor)
    celery = registry.broker.celery

    def run_job(job_id: str, queue: Queue) -> None:
        try:
            supervisor.wake(job_id, queue)
        except Exception:
            # Celery would log the message too. A sweeper recovers whatever was under way.
            log.exception("a slot failed", extra={"job_id": job_id})

    def ready(**_: object) -> None:
        sweeper.start()
        log.info("worker ready", extra={"worker": sweeper.worker_id, "slots": settings.slots})

    celery.task(name=RUN_JOB)(run_job)
    signals.setup_logging.connect(lambda **_: None, weak=False)  # or Celery replaces ours
    signals.worker_ready.connect(ready, weak=False)
    signals.worker_shutting_down.connect(lambda **_: supervisor.stop(), weak=False)
    if follow_parent:
        when_parent_exits(lambda: os.kill(os.getpid(), signal.SIGTERM))
    worker = celery.Worker(
        pool_cls="threads",
        concurrency=sum(settings.slots.values()) + _LISTENING_THREADS,
        queues=[registry.broker.queue_name(queue) for queue in settings.slots],
        hostname=sweeper.worker_id,
        loglevel="WARNING",
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    try:
        worker.start()
    finally:
        supervisor.stop()
        sweeper.stop()
        supervisor.close()
    raise SystemExit(worker.exitcode)
