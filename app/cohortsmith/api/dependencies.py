"""What routes are handed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated

from fastapi import Depends, Header, Path, Request
from pydantic import Field

from cohortsmith.model.archive import unpack
from cohortsmith.model.fitted import FittedModel
from cohortsmith.registry.keys import Role
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.versions import Version, Versions
from cohortsmith.spec import base

_CACHED_MODELS = 16


class Paging(base.Request):
    limit: int = Field(100, ge=1, le=1000)
    cursor: str | None = Field(None, description="`next` from the page before.")


@dataclass(frozen=True)
class Loaded:
    version: Version
    model: FittedModel

    @property
    def headers(self) -> dict[str, str]:
        return {"X-Model": self.version.ref, "X-Privacy-Scope": self.version.privacy.scope}


def model_loader(registry: Registry) -> Callable[[str], FittedModel]:
    """Blobs never change, so the cache is never stale."""
    return lru_cache(_CACHED_MODELS)(lambda blob: unpack(registry.blobs.get(blob)))


async def _registry(request: Request) -> Registry:
    registry: Registry = request.app.state.registry
    return registry


TheRegistry = Annotated[Registry, Depends(_registry)]


async def _versions(request: Request, registry: TheRegistry) -> Versions:
    return replace(registry.versions, private_only=request.state.role == Role.GUEST)


VisibleVersions = Annotated[Versions, Depends(_versions)]
Ref = Annotated[str, Path(description="`name`, `name@3` or `name@alias`.", examples=["example"])]


def _loaded(ref: Ref, request: Request, versions: VisibleVersions) -> Loaded:
    version = versions.get(ref)
    return Loaded(version, request.app.state.load_model(version.blob))


LoadedModel = Annotated[Loaded, Depends(_loaded)]
IdempotencyKey = Annotated[
    str | None, Header(alias="Idempotency-Key", min_length=1, max_length=255)
]
