"""What datasets and jobs share: ids, safe retries, look-up and paging."""

import hashlib
import json
import re
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pydantic import BaseModel
from sqlalchemy import ColumnElement, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from cohortsmith.errors import ConflictError, InvalidError, NotFoundError
from cohortsmith.registry.database import Database
from cohortsmith.registry.schema import Created, VersionRow

Row = TypeVar("Row", bound=Created)
Keyed = TypeVar("Keyed", bound=Created | VersionRow)
Item = TypeVar("Item")
Entry = TypeVar("Entry")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None


@dataclass(frozen=True)
class Retry:
    """An Idempotency-Key, and a digest of the request that came with it."""

    key: str | None
    fingerprint: str

    @staticmethod
    def of(key: str | None, *request: Any) -> "Retry":
        return Retry(key, hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest())

    def earlier(self, database: Database, table: type[Keyed]) -> Keyed | None:
        if self.key is None:
            return None
        with database.read() as session:
            row = session.scalar(select(table).where(table.idempotency_key == self.key))
        if row and row.fingerprint != self.fingerprint:
            raise ConflictError(
                "idempotency_key_reused",
                "This Idempotency-Key came with another request. Use a new key.",
            )
        return row

    def insert(
        self, database: Database, row: Row, admit: Callable[[Session], object] = lambda _: None
    ) -> Row:
        """The row, or the one that a concurrent request with this key inserted first.

        `admit` runs in the same transaction once the row is in, so a repeat never reaches it.
        """
        row.idempotency_key, row.fingerprint = self.key, self.fingerprint
        try:
            with database.write() as session:
                session.add(row)
                session.flush()
                admit(session)
        except IntegrityError:
            if (earlier := self.earlier(database, type(row))) is None:
                raise
            return earlier
        return row


def new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(12)}"


def find(session: Session, table: type[Row], id: str, *, lock: bool = False) -> Row:
    query = select(table).where(table.id == id)
    row = (
        session.scalar(query.with_for_update() if lock else query)
        if re.fullmatch(r"\w+", id, re.ASCII)
        else None
    )
    if row is None:
        plural = table.__tablename__
        raise NotFoundError(
            f"{plural[:-1]}_not_found",
            f"There is no {plural[:-1]} {id[:80]!r}. GET /v1/{plural} lists them.",
        )
    return row


def numeric_cursor(cursor: str | None) -> int:
    """Lists run from newest to oldest, so no cursor means above every number."""
    if cursor is None:
        return 2**31 - 1
    if not re.fullmatch(r"[0-9]{1,9}", cursor):
        raise bad_cursor()
    return int(cursor)


def bad_cursor() -> InvalidError:
    return InvalidError.at(
        "invalid_request", ["query", "cursor"], "Pass `next` from the page before as `cursor`."
    )


def page_of(
    entries: Sequence[Entry],
    limit: int,
    show: Callable[[Entry], Item],
    cursor: Callable[[Entry], object],
) -> Page[Item]:
    """`entries` has one more than `limit` where there is a next page."""
    following = str(cursor(entries[limit - 1])) if len(entries) > limit else None
    return Page(items=[show(entry) for entry in entries[:limit]], next=following)


def newest_first(
    database: Database,
    table: type[Row],
    limit: int,
    cursor: str | None,
    show: Callable[[Row], Item],
    *filters: ColumnElement[bool],
) -> Page[Item]:
    query = select(table).where(table.position < numeric_cursor(cursor), *filters)
    with database.read() as session:
        rows = session.scalars(query.order_by(table.position.desc()).limit(limit + 1)).all()
    return page_of(rows, limit, show, lambda row: row.position)
