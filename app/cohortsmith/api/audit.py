"""Writes the audit for every route whose rule names an action, and lists it."""

import logging
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import Field
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.types import Message, Receive, Scope, Send

from cohortsmith.api.dependencies import Paging, TheRegistry
from cohortsmith.api.exchange import Middleware, exchange_of, request_line
from cohortsmith.api.problems import respond_to
from cohortsmith.registry.audit import AuditEntry
from cohortsmith.registry.creation import Page
from cohortsmith.registry.database import DATABASE_DOWN

router = APIRouter(prefix="/v1/audit", tags=["operations"])

log = logging.getLogger(__name__)

Word = Annotated[str | None, Field(pattern=r"^[A-Za-z0-9@._-]{1,140}$")]


class AuditFilter(Paging):
    action: Word = None
    key: Word = Field(None, description="A key's id.")
    target: Word = None


@router.get("")
def list_audit(which: Annotated[AuditFilter, Query()], registry: TheRegistry) -> Page[AuditEntry]:
    """Who uploaded, fitted, sampled, exported and deleted, newest first."""
    return registry.audit.page(**which.model_dump())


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
