"""Connections and transactions, alike on SQLite and PostgreSQL."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import ColumnElement, Connection, Double, create_engine, event, literal_column
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session

from cohortsmith.errors import UnavailableError
from cohortsmith.registry.schema import Base
from cohortsmith.settings import Settings


class Database:
    def __init__(self, settings: Settings) -> None:
        url = settings.database
        self.is_sqlite = url.startswith("sqlite")
        if not (self.is_sqlite or url.startswith("postgresql")):
            raise UnavailableError(
                "bad_settings",
                "COHORTSMITH_DATABASE_URL must start with postgresql:// or sqlite:///.",
            )
        settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        timeout = {"timeout": 30} if self.is_sqlite else {"connect_timeout": 5}
        # Parameters are hidden so that no error message carries the data's values into a log.
        self.engine = create_engine(
            url, connect_args=timeout, pool_pre_ping=True, hide_parameters=True
        )
        if self.is_sqlite:
            event.listen(self.engine, "connect", _configure_sqlite)
            event.listen(self.engine, "begin", _begin_sqlite)
        self.writer = self.engine.execution_options(writes=True)

    @contextmanager
    def read(self) -> Iterator[Session]:
        with Session(self.engine) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        with Session(self.writer, expire_on_commit=False) as session, session.begin():
            yield session

    @property
    def clock(self) -> ColumnElement[float]:
        """Seconds since 1970 by the database, which every machine agrees on."""
        if self.is_sqlite:
            return literal_column("((julianday('now') - 2440587.5) * 86400.0)", Double())
        return literal_column("CAST(EXTRACT(epoch FROM clock_timestamp()) AS float8)", Double())

    def upsert(self, table: type[Base], values: dict[str, Any], changes: dict[str, Any]) -> Any:
        insert = sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)
        key = [column.name for column in table.__table__.primary_key]
        return insert.values(values).on_conflict_do_update(index_elements=key, set_=changes)


def _configure_sqlite(connection: Any, _: Any) -> None:
    connection.isolation_level = None
    for pragma in ("journal_mode=WAL", "foreign_keys=ON", "secure_delete=ON"):
        connection.execute(f"PRAGMA {pragma}")


def _begin_sqlite(connection: Connection) -> None:
    # A reader that turns writer fails at once if it must wait, so writers lock from the start.
    connection.exec_driver_sql(
        "BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN"
    )
