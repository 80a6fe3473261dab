"""Bounds how many costly requests one API process serves at once."""

from collections import Counter
from collections.abc import AsyncIterator

import anyio
from fastapi import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cohortsmith.api import metrics
from cohortsmith.api.exchange import Middleware, StreamCutError, exchange_of
from cohortsmith.api.policy import Limit
from cohortsmith.errors import TooManyRequestsError
from cohortsmith.registry.registry import Registry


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
    def __init__(self, app: ASGIApp, registry: Registry) -> None:
        super().__init__(app, registry)
        settings = registry.settings
        self._most: dict[Limit, int] = {
            "streams": settings.max_streams,
            "waits": settings.max_waits,
        }
        self._open: Counter[Limit] = Counter()  # touched only by the event loop
        for limit in self._most:
            metrics.LIMITED.labels(limit).set(0)

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (limit := exchange_of(scope).rule.limit) is None:
            await self.app(scope, receive, send)
            return
        if self._open[limit] >= self._most[limit]:
            raise TooManyRequestsError(
                f"too_many_{limit}",
                f"The server has {self._most[limit]} {limit} open, which is its limit. Try again "
                f"shortly, or raise COHORTSMITH_MAX_{limit.upper()}.",
                retry_after=1,
            )

        async def unless_stalled(message: Message) -> None:
            with anyio.move_on_after(self.registry.settings.stream_idle_seconds):
                await send(message)
                return
            raise StreamCutError("its client stopped reading")

        self._open[limit] += 1
        try:
            with metrics.LIMITED.labels(limit).track_inprogress():
                await self.app(scope, receive, unless_stalled)
        finally:
            self._open[limit] -= 1
