"""One HTTP request, as the middleware sees it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from urllib.parse import quote

from starlette.types import ASGIApp, Receive, Scope, Send

from cohortsmith.api.policy import Rule
from cohortsmith.registry.callers import Caller
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import Document


@dataclass
class Exchange:
    """Routes find it at `request.state.exchange`, and may add to `details` for the audit."""

    request_id: str
    route: str
    rule: Rule
    caller: Caller | None = None
    details: Document = field(default_factory=dict)


class StreamCutError(Exception):
    """The server has chosen to end a request. The reason is safe to log."""


class Middleware(ABC):
    def __init__(self, app: ASGIApp, registry: Registry) -> None:
        self.app, self.registry = app, registry

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self.handle if scope["type"] == "http" else self.app)(scope, receive, send)

    @abstractmethod
    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None: ...


def exchange_of(scope: Scope) -> Exchange:
    exchange: Exchange = scope["state"]["exchange"]
    return exchange


def route_path(scope: Scope) -> str:
    """Without the portal's prefix."""
    path: str = scope["path"]
    return path.removeprefix(scope["root_path"])


def request_line(scope: Scope) -> str:
    """Escaped, and without the query, which may hold patients' values."""
    return f"{scope['method']} {quote(route_path(scope)[:300], safe='/@', errors='replace')}"
