"""Housekeeping that every worker does, so that no job or blob is ever left stranded."""

import logging
import os
import socket
import threading
import time

from cohortsmith.registry.registry import Registry

_TIDY_EVERY_SECONDS = 600

log = logging.getLogger(__name__)


class Sweeper:
    def __init__(self, registry: Registry) -> None:
        self.worker_id = f"{os.getpid()}@{socket.gethostname()}"
        self._registry = registry
        self._stopping = threading.Event()
        self._next_tidy = 0.0
        self._thread = threading.Thread(target=self._loop, daemon=True, name="sweeper")

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join(5)
        self._registry.mark_alive(self.worker_id, -1)

    def _loop(self) -> None:
        while not self._stopping.is_set():
            try:
                self._sweep()
            except Exception as error:
                log.warning("a sweep failed, and will be repeated: %s", type(error).__name__)
            self._stopping.wait(self._registry.settings.lease_seconds / 6)

    def _sweep(self) -> None:
        registry = self._registry
        registry.mark_alive(self.worker_id, registry.settings.lease_seconds)
        registry.attempts.recover_expired()
        for job in registry.attempts.unannounced():
            if not registry.jobs.publish(job):
                break
        if time.monotonic() >= self._next_tidy:
            self._next_tidy = time.monotonic() + _TIDY_EVERY_SECONDS
            registry.remove_orphans()
            registry.broker.forget_consumed()
