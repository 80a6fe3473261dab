"""Limits that all the processes of one server share, and the queue for a place under each."""

import asyncio
import math
import mmap
import os
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Literal, get_args

import anyio
import numpy as np

from cohortsmith.api import metrics
from cohortsmith.errors import TooManyRequestsError

Name = Literal["streams", "waits", "reads"]

# `since` is when the first in a process's queue came, and `freed` when it last gave up a place.
_COUNTS = np.dtype([("held", "i8"), ("waiting", "i8"), ("since", "f8"), ("freed", "f8")])
_ROW = np.dtype([("pid", "i8"), *((name, _COUNTS) for name in get_args(Name))])
_POLL_SECONDS = 0.005  # for a place that another process frees


class Board:
    """Memory that forked processes share. Each writes only its own row, so none holds a lock."""

    def __init__(self, processes: int) -> None:
        self.processes, self.row = processes, 0
        self.table = np.frombuffer(mmap.mmap(-1, processes * _ROW.itemsize), _ROW)

    def join(self, row: int) -> None:
        self.row, self.table["pid"][row] = row, os.getpid()

    def clear(self, row: int) -> None:
        """Frees the places of a process that has died."""
        self.table[row] = np.zeros((), _ROW)

    @property
    def pids(self) -> list[int]:
        return [int(pid) for pid in self.table["pid"] if pid]


class Places:
    """At most `most` are held at once, and those who wait are served in the order that they came.

    A request is refused if `most_waiting` wait already, or once no place has come free for
    `patience` seconds. It is used only from the event loop.
    """

    def __init__(
        self,
        board: Board,
        name: Name,
        most: int,
        most_waiting: float = math.inf,
        patience: float = math.inf,
    ) -> None:
        self._board, self._name, self._most = board, name, most
        self._most_waiting, self._patience = most_waiting, patience
        counts = board.table[name]
        self._held, self._waiting = counts["held"], counts["waiting"]
        self._since, self._freed = counts["since"], counts["freed"]
        self._queue: deque[tuple[float, asyncio.Event]] = deque()
        self._post()

    @property
    def has_more_than_its_share(self) -> bool:
        """Whether the processes would be more even if one of this one's clients moved."""
        loads = self._held + self._waiting
        return bool(loads[self._board.row] - loads.min() >= 2)

    def try_to_take(self, came: float = math.inf) -> bool:
        """A place is left for each process whose queue has someone who came earlier."""
        room = self._most - np.count_nonzero((self._waiting > 0) & (self._since < came))
        if (self._queue and came == math.inf) or self._held.sum() >= room:
            return False
        # Claimed and then checked, so that two processes do not both take the last place.
        self._held[self._board.row] += 1
        if not (taken := bool(self._held.sum() <= room)):
            self._held[self._board.row] -= 1
        self._post()
        return taken

    async def wait_to_take(self) -> None:
        if self._waiting.sum() >= self._most_waiting:
            raise self._refusal(", and its queue is full" if self._most_waiting else "")
        came, nudge = own = time.monotonic(), asyncio.Event()
        self._queue.append(own)
        self._post()
        try:
            while not ((is_first := self._queue[0] is own) and self.try_to_take(came)):
                if is_first and time.monotonic() > max(came, self._freed.max()) + self._patience:
                    raise self._refusal(f", and none has ended for {self._patience:g} seconds")
                nudge.clear()
                with anyio.move_on_after(_POLL_SECONDS if is_first else None):
                    await nudge.wait()
        finally:
            self._queue.remove(own)
            self._post()

    def free(self) -> None:
        self._held[self._board.row] -= 1
        self._freed[self._board.row] = time.monotonic()
        self._post()

    @asynccontextmanager
    async def one(self) -> AsyncIterator[None]:
        if not self.try_to_take():
            await self.wait_to_take()
        try:
            yield
        finally:
            self.free()

    def _post(self) -> None:
        """Tells the other processes, the metrics and the first in the queue of a change."""
        row = self._board.row
        if self._queue:
            self._since[row], nudge = self._queue[0]
            nudge.set()
        self._waiting[row] = len(self._queue)
        metrics.LIMITED.labels(self._name).set(int(self._held[row]))
        metrics.WAITING.labels(self._name).set(len(self._queue))

    def _refusal(self, circumstance: str) -> TooManyRequestsError:
        return TooManyRequestsError(
            f"too_many_{self._name}",
            f"The server has {self._most} {self._name} open, which is its limit{circumstance}. Try "
            f"again shortly, or raise COHORTSMITH_MAX_{self._name.upper()}.",
            retry_after=1,
        )
