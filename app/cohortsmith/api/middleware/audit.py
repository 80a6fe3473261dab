"""Writes the audit for every route whose rule names an action."""

import logging

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.types import Message, Receive, Scope, Send

from cohortsmith.api.exchange import Middleware, exchange_of, request_line
from cohortsmith.api.problems import respond_to
from cohortsmith.registry.database import DATABASE_DOWN

log = logging.getLogger(__name__)


class AuditMiddleware(Middleware):
    """A request whose entry cannot be written is not served."""

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange, audit = exchange_of(scope), self.registry.audit
        if exchange.rule.action is None or exchange.caller is None:
            await self.app(scope, receive, send)
            return
        entry = await run_in_threadpool(
            audit.begin, exchange.caller, exchange.rule.action, request_line(scope)
        )
        finished = False

        async def finish(status: int, target: str | None) -> None:
            nonlocal finished
            finished = True
            try:
                await run_in_threadpool(audit.finish, entry, status, target, exchange.details)
            except DATABASE_DOWN:
                log.warning("audit entry left open", extra={"status": status, "target": target})

        async def noting(message: Message) -> None:
            if message["type"] == "http.response.start":
                await finish(message["status"], _target(Headers(raw=message["headers"])))
            await send(message)

        try:
            await self.app(scope, receive, noting)
        except Exception as error:
            if not finished:
                await finish(respond_to(error).status_code, None)
            raise


def _target(headers: Headers) -> str | None:
    return headers.get("location", "").rpartition("/")[2] or headers.get("x-model")
