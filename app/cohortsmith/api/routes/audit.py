"""The audit."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import Field

from cohortsmith.api.dependencies import Paging, TheRegistry
from cohortsmith.registry.audit import AuditEntry
from cohortsmith.registry.creation import Page

router = APIRouter(prefix="/v1/audit", tags=["operations"])

Word = Annotated[str | None, Field(pattern=r"^[A-Za-z0-9@._-]{1,140}$")]


class AuditFilter(Paging):
    action: Word = None
    key: Word = Field(None, description="A key's id.")
    person: str | None = Field(None, pattern=r"^[^\x00]{1,320}$")
    target: Word = None


@router.get("")
def list_audit(which: Annotated[AuditFilter, Query()], registry: TheRegistry) -> Page[AuditEntry]:
    """Who uploaded, fitted, sampled, exported and deleted, newest first."""
    return registry.audit.page(**which.model_dump())
