"""The Celery consumer, in a thread of its own: nothing else in a worker waits for the broker."""

import logging
import threading
import time

from celery.worker import state

from cohortsmith.registry.broker import RUN_JOB
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Queue
from cohortsmith_workers.supervisor import Supervisor

_RESTART_SECONDS = 5

log = logging.getLogger(__name__)


class Listener:
    def __init__(self, registry: Registry, supervisor: Supervisor, worker_id: str) -> None:
        self._registry, self._supervisor, self._worker_id = registry, supervisor, worker_id

    def start(self) -> None:
        def run_job(job_id: str, queue: Queue) -> None:
            try:
                if not self._supervisor.wake(queue):
                    self._supervisor.pass_on(job_id, queue)
            except Exception:
                # Celery would log the message too.
                log.exception("a message was dropped", extra={"job_id": job_id})

        self._registry.broker.celery.task(name=RUN_JOB)(run_job)
        threading.Thread(target=self._listen, daemon=True, name="listener").start()

    def stop(self) -> None:
        """Leaves further messages to other workers. It does not wait."""
        state.should_stop = 0

    def _listen(self) -> None:
        broker = self._registry.broker
        broker.celery.set_current()
        while not self._supervisor.is_stopping:
            broker.prepare()
            # Celery reconnects by itself, and returns only from an error that it does not expect.
            broker.celery.WorkController(
                pool_cls="solo",
                concurrency=1,
                queues=[broker.queue_name(queue) for queue in self._registry.settings.slots],
                hostname=self._worker_id,
                without_gossip=True,
                without_mingle=True,
                without_heartbeat=True,
            ).start()
            time.sleep(_RESTART_SECONDS)
