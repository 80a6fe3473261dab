"""Bounds how many costly requests the server takes at once, and queues the rest."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import closing

import anyio
from fastapi import Request
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cohortsmith.api.exchange import Middleware, StreamCutError, exchange_of
from cohortsmith.api.places import Board, Places
from cohortsmith.api.policy import Limit
from cohortsmith.registry.registry import Registry

_STREAMS_EACH = 16  # by default, for each process
_MOST_READS_AHEAD = 3


async def take_turn(request: Request) -> AsyncIterator[None]:
    """Only a few open streams compute at once. More would add memory and no speed.

    As a dependency, it runs after the body has come, so a slow client holds no turn.
    """
    if exchange_of(request.scope).rule.limit == "streams":
        async with request.app.state.turns:
            yield
    else:
        yield


class LimitMiddleware(Middleware):
    def __init__(self, app: ASGIApp, registry: Registry, board: Board) -> None:
        super().__init__(app, registry)
        settings = registry.settings
        streams = settings.max_streams or _STREAMS_EACH * board.processes
        queue = settings.max_queued_requests, settings.queue_seconds
        self._places: dict[Limit, Places] = {
            "streams": Places(board, "streams", streams, *queue),
            # These last as long as their jobs, so a queue would not move.
            "waits": Places(board, "waits", settings.max_waits, most_waiting=0),
        }

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (limit := exchange_of(scope).rule.limit) is None:
            await self.app(scope, receive, send)
            return
        places = self._places[limit]

        async def unless_stalled(message: Message) -> None:
            is_start = message["type"] == "http.response.start"
            if is_start and limit == "streams" and places.has_more_than_its_share:
                # A connection stays with its process, and an idle one is likelier to get the next.
                MutableHeaders(scope=message)["Connection"] = "close"
            with anyio.move_on_after(self.registry.settings.stream_idle_seconds):
                await send(message)
                return
            raise StreamCutError("its client stopped reading")

        with closing(_Lookahead(receive)) as client:
            if not places.try_to_take():
                await client.unless_gone(places.wait_to_take)
            try:
                await self.app(scope, client.receive, unless_stalled)
            finally:
                places.free()


class _Lookahead:
    """Only by reading can the server tell that a client has left. What is read is kept."""

    def __init__(self, receive: Receive) -> None:
        self._receive = receive
        self._reads: deque[asyncio.Future[Message]] = deque()

    async def unless_gone(self, wait: Callable[[], Awaitable[None]]) -> None:
        with anyio.CancelScope() as waiting:
            watch = asyncio.create_task(self._watch(waiting))
            try:
                await wait()
            finally:
                watch.cancel()
        if waiting.cancelled_caught:
            raise ClientDisconnect

    async def _watch(self, waiting: anyio.CancelScope) -> None:
        """It reads a short body and what follows. A long one stays with its client."""
        for _ in range(_MOST_READS_AHEAD):
            self._reads.append(read := asyncio.ensure_future(self._receive()))
            await asyncio.wait([read])
            if read.exception():
                return
            if read.result()["type"] == "http.disconnect":
                waiting.cancel()
                return

    async def receive(self) -> Message:
        return await (self._reads.popleft() if self._reads else self._receive())

    def close(self) -> None:
        for read in self._reads:
            read.cancel()
