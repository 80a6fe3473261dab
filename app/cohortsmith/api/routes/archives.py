"""Export and import of versions."""

import hashlib
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool

from cohortsmith.api.dependencies import (
    IdempotencyKey,
    Ref,
    TheRegistry,
    VisibleVersions,
    version_headers,
)
from cohortsmith.model.private.scope import guarantee_of
from cohortsmith.model.storage.exchange import export_archive, open_archive, refuse_archive
from cohortsmith.registry.creation import Retry
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import now
from cohortsmith.registry.versions import Import, Version, VersionContent
from cohortsmith.spec.base import NAME_PATTERN

router = APIRouter(prefix="/v1/models", tags=["models"])

_FILE = {"schema": {"type": "string", "format": "binary"}}
_ACCEPTED = {"application/zip": _FILE, "application/octet-stream": _FILE}


@router.get(
    "/{ref}/archive",
    response_class=Response,
    responses={200: {"content": {"application/zip": _FILE}}},
)
def export_version(ref: Ref, versions: VisibleVersions) -> Response:
    """One file that gives the same rows wherever it is imported."""
    version = versions.get(ref)
    record = version.model_dump(mode="json", include=set(VersionContent.model_fields))
    archive = export_archive(
        versions.blobs.get(version.blob), record | {"exported_as": version.ref}
    )
    headers = {
        "Content-Disposition": f'attachment; filename="{version.name}-{version.version}.zip"',
        **version_headers(version),
    }
    return Response(archive, headers=headers, media_type="application/zip")


@router.post(
    "/{name}/versions",
    status_code=201,
    openapi_extra={"requestBody": {"required": True, "content": _ACCEPTED}},
)
async def import_version(
    name: Annotated[str, Path(pattern=NAME_PATTERN, examples=["imported"])],
    request: Request,
    response: Response,
    registry: TheRegistry,
    idempotency_key: IdempotencyKey = None,
    draft: Annotated[
        bool, Query(description="Hides it from guests until it is published.")
    ] = False,
) -> Version:
    """Takes an archive as the raw body, and makes it the next version of `name`."""
    version = await run_in_threadpool(
        _import, registry, name, await request.body(), idempotency_key, draft
    )
    response.headers["Location"] = f"/v1/models/{version.ref}"
    return version


def _import(registry: Registry, name: str, data: bytes, key: str | None, draft: bool) -> Version:
    retry = Retry.of(key, "import", name, hashlib.sha256(data).hexdigest(), *["draft"] * draft)
    if earlier := registry.versions.earlier(retry):
        return earlier
    stored, model, record = open_archive(data, registry.settings.max_visits)
    try:
        content = VersionContent.model_validate(record)
        content.lineage.imported = Import(exported_as=record.get("exported_as"), imported_at=now())
        content.model_dump_json()
    except (ValidationError, ValueError):
        raise refuse_archive("its version.json is not a version's record") from None
    # Guests are shown whatever claims to be `full`, so the record's word is not taken for it.
    if content.privacy.scope != (guarantee := guarantee_of(model)).scope:
        raise refuse_archive(
            f"its version.json claims the privacy scope {content.privacy.scope!r}, but its "
            f"model's is {guarantee.scope!r}"
        )
    content.privacy = guarantee.with_terms_of(content.privacy)
    return registry.versions.create_imported(name, content, stored, retry, draft=draft)
