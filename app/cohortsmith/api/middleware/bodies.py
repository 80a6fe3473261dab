"""Bounds request bodies, and reads all but uploads as JSON."""

import re

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cohortsmith.api.exchange import route_path

_MOST_JSON_BYTES = 2**20
_UPLOADS = re.compile(r"/v1/(datasets|models/[^/]+/versions)")


# Starlette's own limit answers in plain text, with neither a code nor the cure.
class BodyMiddleware:
    def __init__(self, app: ASGIApp, max_upload_bytes: int) -> None:
        self._app, self._max_upload_bytes = app, max_upload_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        headers, limit, cure = MutableHeaders(scope=scope), _MOST_JSON_BYTES, "Send less"
        if _UPLOADS.fullmatch(route_path(scope)):
            limit = self._max_upload_bytes
            cure = "Send Parquet, or raise COHORTSMITH_MAX_UPLOAD_BYTES"
        else:
            headers["content-type"] = "application/json"  # `curl -d` labels its JSON as a form
        declared, received = int(headers.get("content-length", 0)), 0

        async def bounded_receive() -> Message:
            nonlocal received
            message = await receive() if declared <= limit else {}
            received += len(message.get("body", b""))
            if max(declared, received) > limit:
                # FastAPI turns any other exception raised here into a 400.
                raise HTTPException(413, f"The body is over the limit of {limit:,} bytes. {cure}")
            return message

        await self._app(scope, bounded_receive, send)
