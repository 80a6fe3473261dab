"""Asks every part of the installation whether it works, without hanging on one that is frozen."""

import asyncio
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import get_args

from cohortsmith.errors import CohortsmithError, Fault, UnavailableError
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import ChosenQueue

_PATIENCE_SECONDS = 4


class Readiness:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._checks: dict[str, Callable[[], object]] = {
            "database": registry.database.probe,
            "storage": self._probe_storage,
            "broker": registry.broker.declare,
            "workers": self._require_workers,
        }
        self._running: dict[str, asyncio.Future[str | None]] = {}

    async def faults(self) -> list[Fault]:
        """Callers share a check that is under way, so a frozen part holds one thread at most."""
        for name, check in self._checks.items():
            if name not in self._running or self._running[name].done():
                self._running[name] = _start(name, check)
        running = dict(self._running)
        await asyncio.wait(running.values(), timeout=_PATIENCE_SECONDS)
        return [
            Fault(loc=[name], msg=message)
            for name, answer in running.items()
            if (message := answer.result() if answer.done() else _silent(name))
        ]

    def _probe_storage(self) -> None:
        key = f"probe-{secrets.token_hex(8)}"
        self._registry.blobs.put(key, b"ready")
        self._registry.blobs.delete(key)

    def _require_workers(self) -> None:
        load = self._registry.queues.load
        if idle := [queue for queue in get_args(ChosenQueue) if not load(queue).slots]:
            raise UnavailableError(
                "no_workers",
                f"No worker serves the queue {' or '.join(idle)}. Run `cohortsmith worker`.",
            )


def _silent(name: str) -> str:
    return f"No answer from the {name}."


def _start(name: str, check: Callable[[], object]) -> asyncio.Future[str | None]:
    """In a thread of its own: the shared ones may all be waiting on the same frozen part."""
    answer: Future[str | None] = Future()

    def run() -> None:
        try:
            check()
        except Exception as error:
            answer.set_result(
                error.detail if isinstance(error, CohortsmithError) else _silent(name)
            )
        else:
            answer.set_result(None)

    threading.Thread(target=run, daemon=True, name=f"ready-{name}").start()
    return asyncio.wrap_future(answer)
