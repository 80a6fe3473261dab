"""Asks a part of the installation a question, without hanging if that part is frozen."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

Answer = TypeVar("Answer")

_PATIENCE_SECONDS = 4


class Probe(Generic[Answer]):
    """It has a thread of its own: the shared ones may all be waiting on the same frozen part."""

    def __init__(self, question: Callable[[], Answer]) -> None:
        self._question = question
        self._running: asyncio.Future[Answer | Exception] | None = None

    async def ask(self) -> Answer | Exception:
        """Callers share a question that is under way, so a frozen part holds one thread at most."""
        if self._running is None or self._running.done():
            answer: Future[Answer | Exception] = Future()
            threading.Thread(target=self._run, args=[answer], daemon=True, name="probe").start()
            self._running = asyncio.wrap_future(answer)
        done, _ = await asyncio.wait([self._running], timeout=_PATIENCE_SECONDS)
        return done.pop().result() if done else TimeoutError()

    def _run(self, answer: "Future[Answer | Exception]") -> None:
        try:
            answer.set_result(self._question())
        except Exception as error:
            answer.set_result(error)
