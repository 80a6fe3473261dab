"""Housekeeping that every worker does, so that no job or blob is ever left stranded."""

import logging
import os
import secrets
import socket
import threading
import time
from contextlib import suppress

from cohortsmith.registry.database import DATABASE_DOWN
from cohortsmith.registry.registry import Registry
from cohortsmith_workers.supervisor import Supervisor

_TIDY_EVERY_SECONDS = 600

log = logging.getLogger(__name__)


class Sweeper:
    def __init__(self, registry: Registry, supervisor: Supervisor) -> None:
        # Containers may share both a pid and a host name.
        self.worker_id = f"{os.getpid()}-{secrets.token_hex(3)}@{socket.gethostname()}"
        self._registry, self._supervisor = registry, supervisor
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._loop, daemon=True, name="sweeper")
        self._next_tidy = 0.0

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Does not wait long for a database that is silent."""
        self._stopping.set()
        self._thread.join(2)

    def _loop(self) -> None:
        settings, trusted_from = self._registry.settings, 0.0
        while not self._stopping.is_set():
            self._supervisor.end_idle_processes()
            try:
                self._sweep(recover=time.monotonic() >= trusted_from)
            except Exception as error:
                log.warning("a sweep failed", extra={"error": type(error).__name__})
                # While the database is away no lease can be renewed, so let their holders catch up.
                trusted_from = time.monotonic() + settings.lease_seconds / 2
            self._stopping.wait(settings.heartbeat_seconds)
        with suppress(*DATABASE_DOWN):
            self._registry.queues.leave(self.worker_id)

    def _sweep(self, *, recover: bool) -> None:
        registry, settings = self._registry, self._registry.settings
        if self._supervisor.is_stopping:
            registry.queues.leave(self.worker_id)
            return
        registry.queues.join(self.worker_id, settings.slots, settings.lease_seconds)
        for job in registry.attempts.recover_expired() if recover else ():
            log.warning("lease expired", extra={"job_id": job})
        for queue in settings.slots:
            # Not through the broker, which may be why these have not started.
            free = self._supervisor.free_slots(queue)
            for _ in range(free and min(free, registry.queues.load(queue).waiting)):
                self._supervisor.wake(queue)
        if time.monotonic() >= self._next_tidy and registry.queues.first_worker() == self.worker_id:
            self._next_tidy = time.monotonic() + _TIDY_EVERY_SECONDS
            # Listing a large or silent store must not hold up the heartbeat.
            threading.Thread(target=self._tidy, daemon=True, name="tidy").start()

    def _tidy(self) -> None:
        try:
            self._registry.queues.forget_silent_workers()
            self._registry.broker.forget_consumed()
            self._registry.remove_orphans()
        except Exception as error:
            log.warning("tidying failed", extra={"error": type(error).__name__})
