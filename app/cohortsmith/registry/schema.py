"""The registry's tables. Changing one takes a migration."""

from datetime import UTC, datetime
from typing import Any, ClassVar

from sqlalchemy import (
    JSON,
    BigInteger,
    DateTime,
    Dialect,
    Double,
    ForeignKey,
    ForeignKeyConstraint,
    Integer,
    MetaData,
    Text,
    TypeDecorator,
    UniqueConstraint,
    false,
    select,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, column_property, mapped_column

Document = dict[str, Any]


class UtcDateTime(TypeDecorator[datetime]):
    """SQLite forgets the zone, and PostgreSQL answers in the session's."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.replace(tzinfo=value.tzinfo or UTC).astimezone(UTC)


def now() -> datetime:
    return datetime.now(UTC)


class Base(DeclarativeBase):
    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_name)s",
            "ix": "ix_%(table_name)s_%(column_0_name)s",
        }
    )
    type_annotation_map: ClassVar = {
        str: Text,
        float: Double,
        datetime: UtcDateTime,
        Document: JSON(none_as_null=True),
    }


class InstallationRow(Base):
    """One row. Its id keeps this registry's blobs and messages apart from any other's."""

    __tablename__ = "installation"
    id: Mapped[str] = mapped_column(primary_key=True)


class Created(Base):
    """What a request creates. `position` orders lists; the rest makes a retry safe."""

    __abstract__ = True
    position: Mapped[int] = mapped_column(primary_key=True)
    id: Mapped[str] = mapped_column(unique=True)
    idempotency_key: Mapped[str | None] = mapped_column(unique=True)
    fingerprint: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(default=now)


class DatasetRow(Created):
    """One from release 0.1.0 has no `cells_blob` or `reading`, and gets its `digest` later."""

    __tablename__ = "datasets"
    sha256: Mapped[str] = mapped_column(index=True)
    size: Mapped[int] = mapped_column(BigInteger)
    blob: Mapped[str]
    description: Mapped[Document]
    cells_blob: Mapped[str | None]
    reading: Mapped[Document | None]
    digest: Mapped[str | None]


class JobRow(Created):
    """`lease_expires` is seconds on the database's clock.

    `key`, `person` and `request_id` say who asked for it.
    """

    __tablename__ = "jobs"
    kind: Mapped[str]
    state: Mapped[str] = mapped_column(index=True, default="queued")
    progress: Mapped[float] = mapped_column(default=0.0)
    stage: Mapped[str] = mapped_column(default="queued")
    attempt: Mapped[int] = mapped_column(default=0)
    attempts_lost: Mapped[int] = mapped_column(default=0)
    key: Mapped[str | None]
    person: Mapped[str | None]
    request_id: Mapped[str | None]
    dataset: Mapped[str | None]
    request: Mapped[Document]
    result: Mapped[Document | None]
    error: Mapped[Document | None]
    lease_expires: Mapped[float | None]
    started_at: Mapped[datetime | None]
    finished_at: Mapped[datetime | None]


class FingerprintRow(Base):
    """A table that was read from a file. Once its ledger is in use, it outlives the upload."""

    __tablename__ = "fingerprints"
    sha256: Mapped[str] = mapped_column(primary_key=True)
    digest: Mapped[str] = mapped_column(primary_key=True)
    rows: Mapped[int] = mapped_column(index=True)
    content: Mapped[Document]


class LedgerFileRow(Base):
    """Files with one `ledger` hold the same people. Any other file is a ledger by itself."""

    __tablename__ = "ledger_files"
    sha256: Mapped[str] = mapped_column(primary_key=True)
    ledger: Mapped[str] = mapped_column(index=True)


class BudgetRow(Base):
    """It is kept under a file's bytes, and so outlives any upload of them."""

    __tablename__ = "budgets"
    sha256: Mapped[str] = mapped_column(primary_key=True)
    epsilon: Mapped[float]
    delta: Mapped[float]
    rho: Mapped[float]


class ChargeRow(Base):
    """What one attempt of a private job spends. It is never changed or removed."""

    __tablename__ = "charges"
    __table_args__ = (UniqueConstraint("job", "attempt"),)
    position: Mapped[int] = mapped_column(primary_key=True)
    sha256: Mapped[str] = mapped_column(index=True)
    dataset: Mapped[str]
    job: Mapped[str] = mapped_column(ForeignKey("jobs.id"))
    attempt: Mapped[int]
    epsilon: Mapped[float]
    delta: Mapped[float]
    rho: Mapped[float]
    created_at: Mapped[datetime] = mapped_column(default=now)


class ModelRow(Base):
    """It outlives its versions, so that their numbers are never reused."""

    __tablename__ = "models"
    name: Mapped[str] = mapped_column(primary_key=True)
    last_version: Mapped[int]


class VersionRow(Base):
    __tablename__ = "versions"
    name: Mapped[str] = mapped_column(ForeignKey("models.name"), primary_key=True)
    version: Mapped[int] = mapped_column(primary_key=True)
    blob: Mapped[str] = mapped_column(unique=True)
    sha256: Mapped[str]
    privacy_scope: Mapped[str]
    draft: Mapped[bool] = mapped_column(server_default=false())
    idempotency_key: Mapped[str | None] = mapped_column(unique=True)
    fingerprint: Mapped[str | None]
    description: Mapped[Document]
    created_at: Mapped[datetime] = mapped_column(default=now)


class AliasRow(Base):
    __tablename__ = "aliases"
    __table_args__ = (
        ForeignKeyConstraint(["name", "version"], ["versions.name", "versions.version"]),
    )
    name: Mapped[str] = mapped_column(primary_key=True)
    alias: Mapped[str] = mapped_column(primary_key=True)
    version: Mapped[int]


class ReportRow(Base):
    """`job` is the latest to make `content`, and `tried` the dataset that it was offered."""

    __tablename__ = "reports"
    __table_args__ = (
        ForeignKeyConstraint(["name", "version"], ["versions.name", "versions.version"]),
    )
    name: Mapped[str] = mapped_column(primary_key=True)
    version: Mapped[int] = mapped_column(primary_key=True)
    job: Mapped[str]
    tried: Mapped[str | None]
    content: Mapped[Document | None]


class AnswerRow(Base):
    """Margins or effects, as JSON. Any of these rows may be deleted: it is worked out again."""

    __tablename__ = "answers"
    __table_args__ = (
        ForeignKeyConstraint(
            ["name", "version"], ["versions.name", "versions.version"], ondelete="CASCADE"
        ),
    )
    name: Mapped[str] = mapped_column(primary_key=True)
    version: Mapped[int] = mapped_column(primary_key=True)
    question: Mapped[str] = mapped_column(primary_key=True)
    content: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(default=now)


class KeyRow(Base):
    __tablename__ = "api_keys"
    id: Mapped[str] = mapped_column(primary_key=True)
    sha256: Mapped[str] = mapped_column(unique=True)
    role: Mapped[str]
    name: Mapped[str | None]
    created_at: Mapped[datetime] = mapped_column(default=now)
    revoked_at: Mapped[datetime | None]


class WorkerRow(Base):
    """One for each queue that a worker serves."""

    __tablename__ = "workers"
    id: Mapped[str] = mapped_column(primary_key=True)
    queue: Mapped[str] = mapped_column(primary_key=True)
    slots: Mapped[int]
    alive_until: Mapped[float]


class AuditRow(Base):
    __tablename__ = "audit"
    position: Mapped[int] = mapped_column(
        BigInteger().with_variant(Integer, "sqlite"), primary_key=True
    )
    created_at: Mapped[datetime] = mapped_column(default=now)
    action: Mapped[str] = mapped_column(index=True)
    key: Mapped[str | None] = mapped_column(index=True)
    role: Mapped[str | None]
    person: Mapped[str | None] = mapped_column(index=True)
    request_id: Mapped[str | None]
    request: Mapped[str | None]
    status: Mapped[int | None]
    target: Mapped[str | None] = mapped_column(index=True)
    details: Mapped[Document] = mapped_column(default=dict)
    key_name: Mapped[str | None] = column_property(
        select(KeyRow.name).where(KeyRow.id == key).scalar_subquery()
    )
