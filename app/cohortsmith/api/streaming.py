"""Streams tables over HTTP."""

import hashlib
import json
import secrets
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import anyio
from fastapi import Request, Response
from starlette.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from cohortsmith import __version__
from cohortsmith.api.exchange import exchange_of
from cohortsmith.api.query import part_of
from cohortsmith.errors import InvalidError, RefusalError
from cohortsmith.model.fitted import Population
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.model.sampling.tables import TableCohort, TableCohorts, TableSource
from cohortsmith.spec.queries import SampleRequest, TableFormat
from cohortsmith.spec.tables import ALL_TABLES, MAIN_TABLE
from cohortsmith.tables.writing import WRITERS, check_size, write_table, zipping
from cohortsmith.tables.writing.contents import Batches, Chunks, Contents, Output, Title

TABLE_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {
        "description": "A table. All formats but xlsx, dta and sav are streamed.",
        "content": {writer.media_type: {} for writer in WRITERS.values()},
    }
}
TABLES_TOO: dict[int | str, dict[str, Any]] = {
    200: TABLE_RESPONSES[200] | {"description": "JSON, or a table if one is asked for."}
}
_ACCEPTED: dict[str, TableFormat | None] = {
    **{writer.media_type: format for format, writer in WRITERS.items()},
    "application/ndjson": "ndjson",
    "application/jsonl": "ndjson",
    "application/x-parquet": "parquet",
    "application/x-stata": "dta",
    "application/json": None,
}


class _FileResponse(StreamingResponse):
    """The first chunk is made before the headers, so that its failure is a proper error.

    A later failure aborts the connection, which no client mistakes for a whole table. A `short`
    file is one chunk, so that sending it takes no further turn of a thread.
    """

    def __init__(
        self,
        output: Output,
        name: str,
        media: str,
        headers: Mapping[str, str],
        *,
        inline: bool,
        short: bool = False,
    ) -> None:
        self._chunks, self._short = output.chunks, short
        headers = {
            **headers,
            "Content-Disposition": f'{"inline" if inline else "attachment"}; filename="{name}"',
            "Vary": "Accept",
            "X-Content-Type-Options": "nosniff",
        }
        if codes := [*filter(None, [headers.get("X-Warnings")]), *sorted(output.warnings)]:
            headers["X-Warnings"] = ", ".join(codes)
        first = b"".join(self._chunks) if short else next(self._chunks)
        if (size := len(first) if short else output.size) is not None:
            headers["Content-Length"] = str(size)
        super().__init__(self._in_turns(first), 200, headers, media)

    async def _in_turns(self, chunk: bytes | None) -> AsyncIterator[bytes]:
        while chunk is not None:
            yield chunk
            if self._short:
                return
            chunk = await anyio.to_thread.run_sync(next, self._chunks, None, limiter=self._turns)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._turns = scope["app"].state.turns
        try:
            if self._short:  # there is no work left to stop if the client leaves
                await self.stream_response(send)
            else:
                await super().__call__(scope, receive, send)
        finally:
            # Starlette leaves it open when the client goes away. At shutdown it may be running.
            with suppress(ValueError):
                self._chunks.close()


class TableResponse(_FileResponse):
    def __init__(
        self,
        request: Request,
        batches: Batches,
        format: TableFormat,
        contents: Contents,
        headers: Mapping[str, str],
        *,
        short: bool = False,
    ) -> None:
        with _refusing(request, "format_cannot_hold", "format"):
            output = write_table(batches, format, contents)
        writer = WRITERS[format]
        name = f"{contents.title.name}.{writer.suffix}"
        super().__init__(
            output, name, writer.media_type, headers, inline=writer.is_text, short=short
        )


@contextmanager
def _refusing(request: Request, code: str, field: str) -> Iterator[None]:
    try:
        yield
    except RefusalError as refusal:
        raise InvalidError.at(code, [part_of(request), field], str(refusal)) from None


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
    title: Title,
    headers: dict[str, str],
    tables: TableSource | None = None,
) -> Response:
    """`identity` is whatever, besides the request, decides the rows."""
    settings = request.app.state.registry.settings
    if fields.n > (most := settings.max_subjects):
        raise InvalidError.at(
            "too_many_subjects",
            [part_of(request), "n"],
            f"`n` is over this server's limit of {most:,}. Ask in parts, with one `seed` and a "
            "rising `offset`, or raise COHORTSMITH_MAX_SUBJECTS.",
        )
    seed = secrets.randbits(48) if fields.seed is None else fields.seed
    format = fields.format or accepted_format(request) or "csv"
    cohorts = _cohorts(request, population, tables, fields, seed)
    # A format with room for a table's name, as XPT has, holds the one that its reader expects.
    is_named = tables is not None and fields.table is not None
    titles = {name: replace(title, name=name) if is_named else title for name in cohorts}
    contents = {name: cohort.contents(titles[name]) for name, cohort in cohorts.items()}
    with _refusing(request, "too_large_for_format", "n"):
        for name, cohort in cohorts.items():
            check_size(format, contents[name], fields.n, cohort.most_rows, settings.max_file_cells)
    exchange_of(request.scope).details.update(n=fields.n, offset=fields.offset, seed=seed)
    headers = headers | {"X-Seed": str(seed)}
    if fields.seed is None:
        headers["Cache-Control"] = "no-store"
    else:
        named = [__version__, identity, format, *(c.canonical_request() for c in cohorts.values())]
        if fields.table == ALL_TABLES:
            named += [ALL_TABLES, *cohorts]
        if WRITERS[format].holds_title or fields.table == ALL_TABLES:
            named.append(repr(title))
        tag = '"' + hashlib.sha256(json.dumps(named).encode()).hexdigest()[:32] + '"'
        headers |= {"ETag": tag, "Cache-Control": "private, no-cache"}
        if request.method == "GET" and tag in request.headers.get("if-none-match", ""):
            return Response(status_code=304, headers=headers)
    if fields.table != ALL_TABLES:
        ((name, cohort),) = cohorts.items()
        short = isinstance(cohort, Cohort) and cohort.is_one_block
        return TableResponse(
            request, cohort.batches(), format, contents[name], headers, short=short
        )
    with _refusing(request, "format_cannot_hold", "format"):
        output = _zipped(cohorts, contents, format, title)
    return _FileResponse(output, f"{title.name}.zip", zipping.MEDIA_TYPE, headers, inline=False)


def _cohorts(
    request: Request,
    population: Population,
    tables: TableSource | None,
    fields: SampleRequest,
    seed: int,
) -> Mapping[str, Cohort | TableCohort]:
    where = part_of(request)
    if tables is not None:
        return TableCohorts(population, tables, fields, seed, where).tables
    if fields.table not in (None, ALL_TABLES, MAIN_TABLE):
        message = f"There is no table {fields.table!r}: this study has but one. Leave `table` out."
        raise InvalidError.at("invalid_request", [where, "table"], message)
    return {MAIN_TABLE: Cohort(population, fields, seed, where, request.app.state.lookahead)}


def _zipped(
    cohorts: Mapping[str, Cohort | TableCohort],
    contents: Mapping[str, Contents],
    format: TableFormat,
    title: Title,
) -> Output:
    """Each table is first tried without rows, so that any refusal comes before the first byte."""
    warnings = set[str]()
    for name, cohort in cohorts.items():
        try:
            tried = write_table(iter([cohort.no_rows()]), format, replace(contents[name], rows=0))
        except RefusalError as refusal:
            raise RefusalError(f"In the table {name!r}: {refusal}") from None
        tried.chunks.close()
        warnings.update(tried.warnings)

    def chunks(name: str) -> Chunks:
        return write_table(cohorts[name].batches(), format, contents[name]).chunks

    files = {f"{name}.{WRITERS[format].suffix}": partial(chunks, name) for name in cohorts}
    return Output(zipping.write_zip(files, title.created), warnings)
