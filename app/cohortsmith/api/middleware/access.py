"""Decides who may make a request, before its body is read and for as long as it lasts."""

import secrets
import time
from contextlib import suppress

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cohortsmith.api.credentials import key_in, person_in
from cohortsmith.api.exchange import Middleware, StreamCutError, exchange_of, request_line
from cohortsmith.api.sites import check_host, check_origin
from cohortsmith.errors import ForbiddenError, UnauthorizedError
from cohortsmith.registry.callers import Caller, Role, current_caller
from cohortsmith.registry.database import DATABASE_DOWN
from cohortsmith.registry.keys import Keys
from cohortsmith.registry.registry import Registry

_RECHECK_SECONDS = 2
_REVOKED = "The key has been revoked. Ask for a new one"


class AccessMiddleware(Middleware):
    def __init__(self, app: ASGIApp, registry: Registry, on_loopback: bool) -> None:
        super().__init__(app, registry)
        self._on_loopback = on_loopback

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        if exchange_of(scope).rule.roles is None or self._is_scraper(scope):
            await self.app(scope, receive, send)
            return
        caller = await run_in_threadpool(self._admit, scope)
        scope["state"]["role"] = caller.role
        if caller.key:
            watch = _Revocation(self.registry.keys, caller.key, scope, receive, send)
            receive, send = watch.receive, watch.send
        token = current_caller.set(caller)
        try:
            await self.app(scope, receive, send)
        except _RevokedError as error:
            if error.unanswered:
                raise UnauthorizedError("unauthorized", f"{_REVOKED}.") from None
            raise
        finally:
            current_caller.reset(token)

    def _is_scraper(self, scope: Scope) -> bool:
        """Its key is a setting, and so can be checked while the database is away."""
        key = self.registry.settings.metrics_key
        if key is None or exchange_of(scope).route != "/metrics":
            return False
        given = key_in(Headers(scope=scope))
        return secrets.compare_digest(given.encode(), key.get_secret_value().encode())

    def _admit(self, scope: Scope) -> Caller:
        exchange, headers = exchange_of(scope), Headers(scope=scope)
        (key, role), person = self._identify(headers), person_in(scope, self.registry.settings)
        caller = exchange.caller = Caller(key, role, exchange.request_id, person)
        check_host(headers, self.registry.settings, keyed=caller.key is not None)
        check_origin(headers, self.registry.settings)
        if caller.role not in (exchange.rule.roles or ()):
            self.registry.audit.begin(
                caller, exchange.rule.action or "other", request_line(scope), 403
            )
            raise ForbiddenError(
                "forbidden", f"A {caller.role} key may not do this. Use a curator key."
            )
        return caller

    def _identify(self, headers: Headers) -> tuple[str | None, Role]:
        if (key := key_in(headers)) and (found := self.registry.keys.identify(key)):
            return found
        if not self._on_loopback or self.registry.keys.any_made():
            raise UnauthorizedError(
                "unauthorized",
                "Send a valid key as `Authorization: Bearer KEY` or `X-API-Key: KEY`. "
                "`cohortsmith keys create` makes one.",
            )
        return None, Role.CURATOR


class _RevokedError(StreamCutError):
    def __init__(self, *, unanswered: bool) -> None:
        super().__init__("its key was revoked")
        self.unanswered = unanswered


class _Revocation:
    """A stream, an upload or a wait can outlast its key."""

    def __init__(self, keys: Keys, key: str, scope: Scope, receive: Receive, send: Send) -> None:
        self._keys, self._key, self._receive, self._send = keys, key, receive, send
        self._only_reads = scope["method"] == "GET"
        self._checked = time.monotonic()

    async def receive(self) -> Message:
        message = await self._receive()
        if message.get("body") and await self._is_revoked():
            # FastAPI turns any other exception raised here into a 400.
            raise HTTPException(401, _REVOKED, {"WWW-Authenticate": "Bearer"})
        return message

    async def send(self, message: Message) -> None:
        # A change that has been made is still acknowledged.
        answering = message["type"] == "http.response.start" and self._only_reads
        if (answering or message.get("more_body")) and await self._is_revoked():
            raise _RevokedError(unanswered=answering)
        await self._send(message)

    async def _is_revoked(self) -> bool:
        if time.monotonic() < self._checked + _RECHECK_SECONDS:
            return False
        revoked = False
        with suppress(*DATABASE_DOWN):  # nobody can revoke a key meanwhile
            revoked = await run_in_threadpool(self._keys.is_revoked, self._key)
        self._checked = time.monotonic()
        return revoked
