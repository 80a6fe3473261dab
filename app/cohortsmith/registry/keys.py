"""API keys. Only their hashes are kept."""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import select

from cohortsmith.errors import NotFoundError
from cohortsmith.registry.database import Database
from cohortsmith.registry.schema import KeyRow, now


class Role(StrEnum):
    CURATOR = "curator"
    READER = "reader"
    GUEST = "guest"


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
            row.revoked_at = row.revoked_at or now()

    def any_made(self) -> bool:
        """Revoked keys count, so that revoking the last one does not open the server."""
        with self.database.read() as session:
            return session.scalar(select(KeyRow.id).limit(1)) is not None

    def role_of(self, key: str) -> Role | None:
        query = select(KeyRow.role).where(
            KeyRow.sha256 == _digest(key), KeyRow.revoked_at.is_(None)
        )
        with self.database.read() as session:
            role = session.scalar(query)
        return Role(role) if role else None
