"""Finds the route's own path behind a portal's prefix, and puts the prefix into `Location`."""

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class PathMiddleware:
    """A proxy may pass the prefix on or strip it. A trailing slash is ignored.

    To redirect it would send the query again, and to an address that only the proxy knows.
    """

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        path, prefix = scope["path"], self._prefix
        if f"{path}/".startswith(f"{prefix}/"):
            path = path.removeprefix(prefix)

        async def prefixing(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                if headers.get("location", "").startswith("/"):
                    headers["location"] = prefix + headers["location"]
            await send(message)

        whole = {"root_path": prefix, "path": prefix + (path.rstrip("/") or "/")}
        await self._app({**scope, **whole}, receive, prefixing if prefix else send)
