"""Datasets. No route returns uploaded rows."""

import shutil
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile

from cohortsmith.api.dependencies import IdempotencyKey, Paging, TheRegistry
from cohortsmith.errors import InvalidError
from cohortsmith.registry.creation import Page
from cohortsmith.registry.datasets import Dataset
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


@router.post("", status_code=201, openapi_extra={"requestBody": _UPLOAD_BODY})
async def upload_dataset(
    request: Request,
    response: Response,
    options: Annotated[UploadOptions, Query()],
    registry: TheRegistry,
    idempotency_key: IdempotencyKey = None,
) -> Dataset:
    """Takes CSV or Parquet, as the multipart field `file` or as the raw body."""
    with NamedTemporaryFile(prefix="cohortsmith-upload-") as file:
        filename = await _receive(request, file)
        file.flush()
        name = options.name or (filename or "upload")[:255]
        dataset = await run_in_threadpool(
            registry.datasets.create, Path(file.name), name, options, idempotency_key
        )
    response.headers["Location"] = f"/v1/datasets/{dataset.id}"
    return dataset


async def _receive(request: Request, file: IO[bytes]) -> str | None:
    """Writes the upload to `file`, and returns its name if it has one."""
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        async for chunk in request.stream():
            file.write(chunk)
        return None
    async with request.form() as form:
        upload = form.get("file")
        if not isinstance(upload, UploadFile) or len(form.multi_items()) > 1:
            message = (
                "Send one multipart field, `file`, holding a file (curl -F file=@trial.csv). "
                "Options go in the query."
            )
            raise InvalidError.at("invalid_request", ["body", "file"], message)
        await run_in_threadpool(shutil.copyfileobj, upload.file, file)
        return upload.filename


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
