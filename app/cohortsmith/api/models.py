"""The registry of models, versions and aliases."""

import re
from typing import Annotated

from fastapi import APIRouter, Path, Query
from pydantic import Field

from cohortsmith.api.dependencies import Paging, Ref, VisibleVersions
from cohortsmith.errors import InvalidError
from cohortsmith.registry.creation import Page
from cohortsmith.registry.versions import ALIAS_PATTERN, Model, Version, Versions
from cohortsmith.spec.base import Request, Whole

router = APIRouter(prefix="/v1/models", tags=["models"])

Alias = Annotated[str, Path(pattern=ALIAS_PATTERN)]


class AliasTarget(Request):
    version: Annotated[Whole, Field(ge=1)]


@router.get("")
def list_models(paging: Annotated[Paging, Query()], versions: VisibleVersions) -> Page[Model]:
    return versions.models(paging.limit, paging.cursor)


@router.get("/{name}/versions")
def list_versions(
    name: str, paging: Annotated[Paging, Query()], versions: VisibleVersions
) -> Page[Version]:
    page = versions.page(name, paging.limit, paging.cursor)
    return Page(items=[_as_seen(version, versions) for version in page.items], next=page.next)


@router.get("/{ref}")
def get_version(ref: Ref, versions: VisibleVersions) -> Version:
    return _as_seen(versions.get(ref), versions)


def _as_seen(version: Version, versions: Versions) -> Version:
    """For a guest, an ancestor that is not private does not exist, and so has no name."""
    lineage = version.lineage
    if not (versions.private_only and lineage.steps):
        return version
    steps = [s if s.parent_sha256 else s.model_copy(update={"parent": None}) for s in lineage.steps]
    shown = lineage.model_copy(update={"steps": steps, "parent": steps[-1].parent})
    return version.model_copy(update={"lineage": shown})


@router.delete("/{ref}", status_code=204)
def delete_version(ref: Ref, versions: VisibleVersions) -> None:
    """Takes `name@3`. The number is never used again."""
    if not re.search(r"@[0-9]+$", ref):
        raise InvalidError.at(
            "invalid_request",
            ["path", "ref"],
            "Name the version to delete by number, as in name@3.",
        )
    versions.delete(ref)


@router.put("/{name}/aliases/{alias}")
def set_alias(name: str, alias: Alias, target: AliasTarget, versions: VisibleVersions) -> Version:
    return versions.set_alias(name, alias, target.version)


@router.delete("/{name}/aliases/{alias}", status_code=204)
def delete_alias(name: str, alias: Alias, versions: VisibleVersions) -> None:
    versions.delete_alias(name, alias)
