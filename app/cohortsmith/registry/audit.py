"""The record of who did what. It holds names, ids and counts, and no values of the data."""

from dataclasses import dataclass
from datetime import datetime

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import bindparam, insert, select, update

from cohortsmith.registry.callers import Caller
from cohortsmith.registry.creation import Page, numeric_cursor, page_of
from cohortsmith.registry.database import Database
from cohortsmith.registry.schema import AuditRow, Document

_BEGIN = insert(AuditRow).returning(AuditRow.position)
_FINISH = update(AuditRow).where(AuditRow.position == bindparam("entry"))


class AuditEntry(BaseModel):
    model_config = ConfigDict(from_attributes=True)

    created_at: datetime
    action: str
    key: str | None = Field(description="The key's id. Null for a command or an open server.")
    key_name: str | None
    role: str | None
    person: str | None = Field(None, description="Whom a trusted proxy had signed in.")
    request_id: str | None
    request: str | None = Field(description="The method and the path, without the query.")
    status: int | None = Field(description="Null for a command, or until the request is answered.")
    target: str | None = Field(description="The version read, or the id of what was made.")
    details: Document


@dataclass(frozen=True)
class Audit:
    database: Database

    def begin(self, caller: Caller, action: str, request: str, status: int | None = None) -> int:
        """Before the work, so that no crash can leave work without its entry."""
        entry = vars(caller) | {"action": action, "request": request, "status": status}
        return int(self.database.run(_BEGIN, **entry)[0].position)

    def finish(self, entry: int, status: int, target: str | None, details: Document) -> None:
        self.database.run(_FINISH, entry=entry, status=status, target=target, details=details)

    def page(self, limit: int, cursor: str | None, **equal: str | None) -> Page[AuditEntry]:
        query = (
            select(AuditRow)
            .filter_by(**{name: value for name, value in equal.items() if value is not None})
            .where(AuditRow.position < numeric_cursor(cursor))
            .order_by(AuditRow.position.desc())
        )
        with self.database.read() as session:
            rows = session.scalars(query.limit(limit + 1)).all()
            return page_of(rows, limit, AuditEntry.model_validate, lambda row: row.position)
