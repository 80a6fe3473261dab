"""Datasets. No route returns uploaded rows."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from tempfile import TemporaryFile
from typing import IO, Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile

from cohortsmith.api.dependencies import IdempotencyKey, Paging, TheRegistry
from cohortsmith.api.exchange import exchange_of
from cohortsmith.errors import InvalidError
from cohortsmith.registry.creation import Page
from cohortsmith.registry.datasets import Dataset
from cohortsmith.tables.limits import NO_ROOM, no_room
from cohortsmith.tables.options import ReadOptions

router = APIRouter(prefix="/v1/datasets", tags=["datasets"])

_FILE = {"type": "string", "format": "binary"}
_UPLOAD_BODY = {
    "required": True,
    "content": {
        "multipart/form-data": {
            "schema": {"type": "object", "properties": {"file": _FILE}, "required": ["file"]}
        },
        "application/octet-stream": {"schema": _FILE},
    },
}


class UploadOptions(ReadOptions):
    name: str | None = Field(None, min_length=1, max_length=255, description="Default: the file's.")
    same_people_as: str | None = Field(
        None,
        min_length=1,
        max_length=255,
        description="Another dataset, whose privacy budget and charges this one shares for good.",
    )


@router.post("", status_code=201, openapi_extra={"requestBody": _UPLOAD_BODY})
async def upload_dataset(
    request: Request,
    response: Response,
    options: Annotated[UploadOptions, Query()],
    registry: TheRegistry,
    idempotency_key: IdempotencyKey = None,
) -> Dataset:
    """Takes a file as the multipart field `file` or as the raw body.

    Its content tells its format: delimited text, Excel, Parquet, Arrow, JSON, NDJSON, SAS (XPT or
    sas7bdat), Stata or SPSS, compressed with gzip or zip or not at all.
    """
    # Uploads wait their turn here, and not in the threads that other requests need.
    async with _received(request) as (file, filename), request.app.state.reads.one():
        name = options.name or (filename or "upload")[:255]
        dataset = await run_in_threadpool(
            registry.datasets.create_from,
            file,
            name,
            options,
            idempotency_key,
            options.same_people_as,
        )
    if options.same_people_as:
        exchange_of(request.scope).details.update(same_people_as=options.same_people_as)
    response.headers["Location"] = f"/v1/datasets/{dataset.id}"
    return dataset


@asynccontextmanager
async def _received(request: Request) -> AsyncIterator[tuple[IO[bytes], str | None]]:
    """The upload, in a temporary file that no folder lists, and the name that it came with."""
    try:
        if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
            with TemporaryFile() as file:
                async for chunk in request.stream():
                    await run_in_threadpool(file.write, chunk)
                yield file, None
            return
        async with request.form() as form:
            upload = form.get("file")
            if not isinstance(upload, UploadFile) or len(form.multi_items()) > 1:
                message = (
                    "Send one multipart field, `file`, holding a file (curl -F file=@trial.csv). "
                    "Options go in the query."
                )
                raise InvalidError.at("invalid_request", ["body", "file"], message)
            yield upload.file, upload.filename
    except OSError as error:
        if error.errno in NO_ROOM:
            raise no_room() from error
        raise


@router.get("")
def list_datasets(paging: Annotated[Paging, Query()], registry: TheRegistry) -> Page[Dataset]:
    return registry.datasets.page(paging.limit, paging.cursor)


@router.get("/{id}")
def get_dataset(id: str, registry: TheRegistry) -> Dataset:
    return registry.datasets.get(id)


@router.delete("/{id}", status_code=204)
def delete_dataset(id: str, registry: TheRegistry) -> None:
    """Models fitted to it remain."""
    registry.datasets.delete(id)
