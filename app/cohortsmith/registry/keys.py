"""API keys. Only their hashes are kept."""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import bindparam, select

from cohortsmith.errors import NotFoundError
from cohortsmith.registry.callers import Role as Role
from cohortsmith.registry.database import Database
from cohortsmith.registry.schema import AuditRow, KeyRow, now

_ANY = select(KeyRow.id).limit(1)
_IN_FORCE = select(KeyRow.id, KeyRow.role).where(
    KeyRow.sha256 == bindparam("digest"), KeyRow.revoked_at.is_(None)
)


def _digest(key: str) -> str:
    # A key is 256 random bits, so a slow hash would add nothing.
    return hashlib.sha256(key.encode()).hexdigest()


@dataclass(frozen=True)
class Keys:
    database: Database

    def create(self, role: Role, name: str | None) -> str:
        id = f"key_{secrets.token_hex(6)}"
        key = f"{id}_{secrets.token_hex(32)}"
        with self.database.write() as session:
            session.add(KeyRow(id=id, sha256=_digest(key), role=role, name=name))
            session.add(AuditRow(action="create_key", target=id, details={"role": role}))
        return key

    def all(self) -> Sequence[KeyRow]:
        with self.database.read() as session:
            return session.scalars(select(KeyRow).order_by(KeyRow.created_at)).all()

    def revoke(self, id_or_key: str) -> None:
        query = select(KeyRow).where(
            (KeyRow.id == id_or_key) | (KeyRow.sha256 == _digest(id_or_key))
        )
        with self.database.write() as session:
            if (row := session.scalar(query)) is None:
                raise NotFoundError(
                    "key_not_found", "There is no such key. `cohortsmith keys list` shows the ids."
                )
            if row.revoked_at is None:
                row.revoked_at = now()
                session.add(AuditRow(action="revoke_key", target=row.id))

    def any_made(self) -> bool:
        """Revoked keys count, so that revoking the last one does not open the server."""
        return bool(self.database.run(_ANY))

    def identify(self, key: str) -> tuple[str, Role] | None:
        """The id and role of a key that is in force."""
        rows = self.database.run(_IN_FORCE, digest=_digest(key))
        return (rows[0].id, Role(rows[0].role)) if rows else None

    def is_revoked(self, id: str) -> bool:
        with self.database.read() as session:
            return session.scalar(select(KeyRow.revoked_at).where(KeyRow.id == id)) is not None
