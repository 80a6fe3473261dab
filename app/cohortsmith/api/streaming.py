"""Streams tables over HTTP."""

import hashlib
import json
import secrets
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from typing import Any

import anyio
from fastapi import Request, Response
from starlette.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from cohortsmith import __version__
from cohortsmith.api.exchange import exchange_of
from cohortsmith.api.query import part_of
from cohortsmith.errors import InvalidError
from cohortsmith.model.fitted import Population
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.spec.queries import SampleRequest, TableFormat
from cohortsmith.tables.writing import MEDIA_TYPES, Batches, write_stream

TABLE_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {
        "description": "A streamed table.",
        "content": {media: {} for media in MEDIA_TYPES.values()},
    }
}
TABLES_TOO: dict[int | str, dict[str, Any]] = {
    200: TABLE_RESPONSES[200] | {"description": "JSON, or a table if one is asked for."}
}
_ACCEPTED: dict[str, TableFormat | None] = {
    **{media: format for format, media in MEDIA_TYPES.items()},
    "application/ndjson": "ndjson",
    "application/jsonl": "ndjson",
    "application/x-parquet": "parquet",
    "application/json": None,
}


class TableResponse(StreamingResponse):
    """The first chunk is made before the headers, so that its failure is a proper error.

    A later failure aborts the connection, which no client mistakes for a whole table.
    """

    def __init__(self, batches: Batches, format: TableFormat, headers: Mapping[str, str]) -> None:
        self._chunks = write_stream(batches, format)
        headers = {**headers, "Vary": "Accept", "X-Content-Type-Options": "nosniff"}
        super().__init__(self._in_turns(next(self._chunks)), 200, headers, MEDIA_TYPES[format])

    async def _in_turns(self, chunk: bytes | None) -> AsyncIterator[bytes]:
        while chunk is not None:
            yield chunk
            chunk = await anyio.to_thread.run_sync(next, self._chunks, None, limiter=self._turns)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._turns = scope["app"].state.turns
        try:
            await super().__call__(scope, receive, send)
        finally:
            # Starlette leaves it open when the client goes away. At shutdown it may be running.
            with suppress(ValueError):
                self._chunks.close()


def accepted_format(request: Request) -> TableFormat | None:
    """The table format that `Accept` prefers, unless it prefers JSON or names none."""
    offers = []
    for entry in request.headers.get("accept", "").lower().replace(" ", "").split(","):
        media, *options = entry.split(";")
        try:
            quality = float(next((option[2:] for option in options if option.startswith("q=")), 1))
        except ValueError:
            continue
        if media in _ACCEPTED and quality > 0:
            offers.append((quality, _ACCEPTED[media]))
    return max(offers, key=lambda offer: offer[0])[1] if offers else None


def stream_cohort(
    request: Request,
    population: Population,
    fields: SampleRequest,
    identity: str,
    headers: dict[str, str],
) -> Response:
    """`identity` is whatever, besides the request, decides the rows."""
    if fields.n > (most := request.app.state.registry.settings.max_subjects):
        raise InvalidError.at(
            "too_many_subjects",
            [part_of(request), "n"],
            f"`n` is over this server's limit of {most:,}. Ask in parts, with one `seed` and a "
            "rising `offset`, or raise COHORTSMITH_MAX_SUBJECTS.",
        )
    seed = secrets.randbits(48) if fields.seed is None else fields.seed
    format = fields.format or accepted_format(request) or "csv"
    cohort = Cohort(population, fields, seed, part_of(request))
    exchange_of(request.scope).details.update(n=fields.n, offset=fields.offset, seed=seed)
    headers = headers | {"X-Seed": str(seed)}
    if fields.seed is None:
        headers["Cache-Control"] = "no-store"
    else:
        named = [__version__, identity, format, cohort.canonical_request()]
        tag = '"' + hashlib.sha256(json.dumps(named).encode()).hexdigest()[:32] + '"'
        headers |= {"ETag": tag, "Cache-Control": "private, no-cache"}
        if request.method == "GET" and tag in request.headers.get("if-none-match", ""):
            return Response(status_code=304, headers=headers)
    return TableResponse(cohort.batches(), format, headers)
