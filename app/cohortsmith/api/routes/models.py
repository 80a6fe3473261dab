"""The registry of models, versions and aliases."""

import re
from typing import Annotated

from fastapi import APIRouter, Path, Query, Response
from pydantic import Field

from cohortsmith.api.dependencies import Paging, Ref, VisibleVersions
from cohortsmith.errors import InvalidError
from cohortsmith.registry.creation import Page
from cohortsmith.registry.versions import ALIAS_PATTERN, Model, Version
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
    return versions.page(name, paging.limit, paging.cursor)


@router.get("/{ref}")
def get_version(ref: Ref, versions: VisibleVersions) -> Version:
    return versions.get(ref)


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


@router.post("/{ref}/publish")
def publish_version(ref: Ref, response: Response, versions: VisibleVersions) -> Version:
    """Ends a version's time as a draft. Guests then see it, if its privacy scope is `full`."""
    version = versions.publish(ref)
    response.headers["X-Model"] = version.ref
    return version


@router.put("/{name}/aliases/{alias}")
def set_alias(name: str, alias: Alias, target: AliasTarget, versions: VisibleVersions) -> Version:
    return versions.set_alias(name, alias, target.version)


@router.delete("/{name}/aliases/{alias}", status_code=204)
def delete_alias(name: str, alias: Alias, versions: VisibleVersions) -> None:
    versions.delete_alias(name, alias)
