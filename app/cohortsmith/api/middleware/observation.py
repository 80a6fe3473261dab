"""Gives each request an id, a line in the log and a place in the metrics, however it ends."""

import asyncio
import logging
import re
import secrets
import time

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import Message, Receive, Scope, Send
from structlog.contextvars import bound_contextvars

from cohortsmith.api import metrics
from cohortsmith.api.exchange import Exchange, Middleware, StreamCutError, route_path
from cohortsmith.api.policy import find_rule
from cohortsmith.api.problems import respond_to
from cohortsmith.errors import UnavailableError

_PROBES = ("/healthz", "/readyz", "/metrics")

log = logging.getLogger(__name__)


class ObservationMiddleware(Middleware):
    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange = Exchange(_request_id(scope), *find_rule(scope["method"], route_path(scope)))
        scope.setdefault("state", {})["exchange"] = exchange
        status, cut, started = 0, None, time.perf_counter()

        async def noting(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message)["X-Request-Id"] = exchange.request_id
            await send(message)

        with bound_contextvars(request_id=exchange.request_id), metrics.OPEN.track_inprogress():
            try:
                await self.app(scope, receive, noting)
            except (Exception, asyncio.CancelledError) as caught:
                error = caught if isinstance(caught, Exception) else _stopping()
                response = respond_to(error)
                if response.status_code == 500 and not isinstance(error, StreamCutError):
                    log.error("request failed", exc_info=error)
                if status:
                    # The server closes a connection whose response is left unfinished.
                    cut = str(error) if isinstance(error, StreamCutError) else type(error).__name__
                else:
                    await response(scope, receive, noting)
            _record(exchange, scope["method"], status, time.perf_counter() - started, cut)


def _request_id(scope: Scope) -> str:
    """A proxy's id is kept if it is plain, and too short to be a key."""
    given = Headers(scope=scope).get("x-request-id", "")
    return given if re.fullmatch(r"[A-Za-z0-9._-]{1,63}", given) else f"req_{secrets.token_hex(8)}"


def _stopping() -> UnavailableError:
    return UnavailableError("shutting_down", "The server is stopping. Send the request again.")


def _record(exchange: Exchange, method: str, status: int, seconds: float, cut: str | None) -> None:
    metrics.REQUESTS.labels(method, exchange.route, status).inc()
    metrics.SECONDS.labels(exchange.route).observe(seconds)
    facts = {
        "method": method,
        "route": exchange.route,
        "status": status,
        "seconds": round(seconds, 4),
        "key": exchange.caller and exchange.caller.key,
    }
    if exchange.caller and exchange.caller.person:
        facts["person"] = exchange.caller.person
    if cut:
        metrics.STREAMS_CUT.inc()
        log.warning("request", extra=facts | {"cut": cut})
    else:
        log.log(
            logging.DEBUG if exchange.route in _PROBES else logging.INFO, "request", extra=facts
        )
