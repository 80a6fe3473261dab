"""The worker. Its threads only listen, sweep and supervise; child processes do the work."""

import logging
import os
import signal
from queue import SimpleQueue
from typing import NoReturn

from cohortsmith.logs import configure_logging
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Settings
from cohortsmith_workers.lifeline import when_parent_exits
from cohortsmith_workers.listener import Listener
from cohortsmith_workers.supervisor import Supervisor
from cohortsmith_workers.sweeper import Sweeper

log = logging.getLogger(__name__)


def run_worker(*, follow_parent: bool) -> NoReturn:
    settings = Settings()
    configure_logging(settings)
    if os.geteuid() == 0:
        log.warning("the worker runs as root, which it does not need")
    registry = Registry(settings)
    supervisor = Supervisor(registry)
    sweeper = Sweeper(registry, supervisor)
    listener = Listener(registry, supervisor, sweeper.worker_id)

    stops: SimpleQueue[None] = SimpleQueue()  # unlike an Event, safe in a signal's handler
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stops.put(None))
    if follow_parent:
        when_parent_exits(lambda: stops.put(None))
    listener.start()
    sweeper.start()
    log.info("worker ready", extra={"worker": sweeper.worker_id, "slots": settings.slots})

    stops.get()
    log.info("worker stopping")
    listener.stop()
    supervisor.close()
    sweeper.stop()
    os._exit(0)  # an ordinary exit runs Celery's hooks, which talk to the broker
