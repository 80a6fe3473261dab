"""What routes are handed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

from fastapi import Depends, Header, Path, Request
from pydantic import Field

from cohortsmith.model.fitted import FittedModel
from cohortsmith.registry.callers import Role
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.versions import Version, Versions
from cohortsmith.spec import base
from cohortsmith.spec.privacy import STATEMENTS, Scope
from cohortsmith.tables.writing.contents import Title


class Paging(base.Request):
    limit: int = Field(100, ge=1, le=1000)
    cursor: str | None = Field(None, description="`next` from the page before.")


def model_headers(ref: str, scope: Scope) -> dict[str, str]:
    """For whatever a model releases: where it is from, and what is and is not protected."""
    return {"X-Model": ref, "X-Privacy-Scope": scope, "X-Privacy-Statement": STATEMENTS[scope]}


def version_headers(version: Version) -> dict[str, str]:
    privacy = version.privacy
    headers = model_headers(version.ref, privacy.scope) | {"X-Privacy-Statement": privacy.statement}
    if privacy.scope == "none":
        return headers
    amounts = {"X-Privacy-Epsilon": privacy.epsilon, "X-Privacy-Delta": privacy.delta}
    return headers | {name: repr(amount).removesuffix(".0") for name, amount in amounts.items()}


@dataclass(frozen=True)
class Loaded:
    version: Version
    load: Callable[[str], FittedModel]

    @cached_property
    def model(self) -> FittedModel:
        """Only when it is needed: a kept answer is served without it."""
        return self.load(self.version.blob)

    @property
    def headers(self) -> dict[str, str]:
        return version_headers(self.version)

    def title(self, what: str, ending: str = "") -> Title:
        """For a file that is made from it."""
        version = self.version
        name = f"{version.name}-{version.version}{ending}"
        return Title(name, f"{what} from {version.ref}", version.created_at)


async def _registry(request: Request) -> Registry:
    registry: Registry = request.app.state.registry
    return registry


TheRegistry = Annotated[Registry, Depends(_registry)]


async def _versions(request: Request, registry: TheRegistry) -> Versions:
    return replace(registry.versions, private_only=request.state.role == Role.GUEST)


VisibleVersions = Annotated[Versions, Depends(_versions)]
Ref = Annotated[str, Path(description="`name`, `name@3` or `name@alias`.", examples=["example"])]


def load_version(ref: Ref, request: Request, versions: VisibleVersions) -> Loaded:
    return Loaded(versions.get(ref), request.app.state.load_model)


LoadedModel = Annotated[Loaded, Depends(load_version)]
IdempotencyKey = Annotated[
    str | None, Header(alias="Idempotency-Key", min_length=1, max_length=255)
]
