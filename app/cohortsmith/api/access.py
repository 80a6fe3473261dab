"""Decides who may make a request, before its body is read."""

import ipaddress
import re
from urllib.parse import urlsplit

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from cohortsmith.api.problems import respond_to
from cohortsmith.errors import ForbiddenError, UnauthorizedError
from cohortsmith.registry.keys import Keys, Role

_PUBLIC = re.compile(r"/(healthz|readyz|docs|openapi\.json|docs/static/[^/]+)?")
# An allow-list, so that a new route is for curators until it is added here.
_FOR_READERS = re.compile(
    r"GET /v1/(models(/[^/]+(/(versions|samples|effects))?)?|benchmarks(/[^/]+(/samples)?)?)"
    r"|POST /v1/(models/[^/]+/(samples|margins|effects)|benchmarks/[^/]+/samples)"
)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class AccessMiddleware:
    def __init__(self, app: ASGIApp, keys: Keys, on_loopback: bool) -> None:
        self._app, self._keys, self._on_loopback = app, keys, on_loopback

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and not _PUBLIC.fullmatch(scope["path"]):
            try:
                role = await run_in_threadpool(self._identify, Headers(scope=scope))
                if role != Role.CURATOR and not _FOR_READERS.fullmatch(
                    f"{scope['method']} {scope['path']}"
                ):
                    raise ForbiddenError(
                        "forbidden", f"A {role} key may not do this. Use a curator key."
                    )
            except Exception as error:
                await respond_to(error)(scope, receive, send)
                return
            scope.setdefault("state", {})["role"] = role
        await self._app(scope, receive, send)

    def _identify(self, headers: Headers) -> Role:
        scheme, _, key = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (role := self._keys.role_of(key.strip())):
            return role
        if not self._on_loopback or self._keys.any_made():
            raise UnauthorizedError(
                "unauthorized",
                "Send a valid key as `Authorization: Bearer KEY`. `cohortsmith keys create` "
                "makes one.",
            )
        _refuse_other_sites(headers)
        return Role.CURATOR


def _refuse_other_sites(headers: Headers) -> None:
    """Any web page can reach an open server through its visitor's browser."""
    host = headers.get("host", "")
    try:
        local = is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        local = False
    if not local:
        raise ForbiddenError(
            "foreign_host",
            "A server without keys answers only to localhost. Use that address, or make a key.",
        )
    if headers.get("origin", f"http://{host}") != f"http://{host}":
        raise ForbiddenError(
            "foreign_origin", "A server without keys refuses requests from other sites' pages."
        )
