"""Makes a long stream's next blocks on cores that would otherwise be idle."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from threading import Lock
from typing import TypeVar

Made = TypeVar("Made")

_PATIENCE_SECONDS = 0.05  # so that a costly model does not hold up the others


class Lookahead:
    """One for a process. A stream holds at most `threads` + 1 results that are not yet read."""

    def __init__(self, threads: int, is_idle: Callable[[], bool]) -> None:
        self._threads, self._is_idle = threads, is_idle
        self._pool = ThreadPoolExecutor(threads, "lookahead")
        self._turn = Lock()

    def _in_turn(self, task: Callable[[], Made]) -> Made:
        """A first block is short calls, so threads that made several would only swap the GIL."""
        has_turn = self._turn.acquire(timeout=_PATIENCE_SECONDS)
        try:
            return task()
        finally:
            if has_turn:
                self._turn.release()

    def results(self, tasks: Iterator[Callable[[], Made]]) -> Iterator[Made]:
        """In order. The first is made alone, so that the first byte comes as soon as it can."""
        yield from map(self._in_turn, islice(tasks, 1))
        started: deque[Future[Made]] = deque()
        try:
            while True:
                if self._threads > 1 and self._is_idle():
                    more = islice(tasks, self._threads + 1 - len(started))
                    started.extend(map(self._pool.submit, more))
                if started:
                    yield started.popleft().result()
                elif task := next(tasks, None):
                    yield task()
                else:
                    return
        finally:
            for future in started:
                future.cancel()
