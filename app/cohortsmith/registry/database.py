"""Connections and transactions, alike on SQLite and PostgreSQL."""

import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Double,
    Executable,
    Row,
    create_engine,
    event,
    exc,
    func,
    literal_column,
    select,
    update,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session

from cohortsmith.errors import UnavailableError
from cohortsmith.registry.schema import Base, InstallationRow
from cohortsmith.settings import Settings

# Unreachable, cut off, read-only, full, or out of connections: nothing that a request caused.
DATABASE_DOWN = (exc.OperationalError, exc.InterfaceError, exc.InternalError, exc.TimeoutError)
# Without keepalives, a connection whose server has vanished hangs for hours.
_POSTGRESQL_TIMEOUTS = {
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 30_000,
}
# PgBouncer may give each transaction another session, so nothing may be kept in one.
_NO_PREPARED_STATEMENTS = {"prepare_threshold": None}


class Database:
    def __init__(self, settings: Settings, processes: int = 1) -> None:
        """The `processes` of one server share the connections that a burst may add."""
        url = settings.database
        self.is_sqlite = url.startswith("sqlite")
        if not (self.is_sqlite or url.startswith("postgresql")):
            raise UnavailableError(
                "bad_settings",
                "COHORTSMITH_DATABASE_URL must start with postgresql:// or sqlite:///.",
            )
        settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        options = (
            {"timeout": 30} if self.is_sqlite else _POSTGRESQL_TIMEOUTS | _NO_PREPARED_STATEMENTS
        )
        # Parameters are hidden so that no error message carries the data's values into a log.
        self.engine = create_engine(
            url,
            connect_args=options,
            max_overflow=10 // processes,
            pool_pre_ping=not self.is_sqlite,
            hide_parameters=True,
        )
        if self.is_sqlite:
            event.listen(self.engine, "connect", _configure_sqlite)
            event.listen(self.engine, "begin", _begin_sqlite)
        else:
            patience = max(settings.lease_seconds, 5)
            event.listen(self.engine, "begin", partial(_begin_postgresql, patience))
        self.writer = self.engine.execution_options(writes=True)

    @contextmanager
    def read(self) -> Iterator[Session]:
        with Session(self.engine) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        with Session(self.writer, expire_on_commit=False) as session, session.begin():
            yield session
        if self.is_sqlite and session.info.get("deleted"):
            self._empty_log()

    def run(self, statement: Executable, **values: Any) -> Sequence[Row[Any]]:
        """A transaction of one statement. For what every request does, since a session and a new
        statement would cost several times as much.
        """
        with (self.engine if statement.is_select else self.writer).begin() as connection:
            result = connection.execute(statement, values)
            return result.all() if result.returns_rows else ()

    def take_turns(self, session: Session, name: str) -> None:
        """Transactions that give the same name go on one at a time, as all do on SQLite."""
        if not self.is_sqlite:
            session.execute(select(func.pg_advisory_xact_lock(zlib.crc32(name.encode()))))

    def probe(self) -> None:
        """Raises unless it takes writes."""
        with self.write() as session:
            session.execute(update(InstallationRow).values(id=InstallationRow.id))

    def _empty_log(self) -> None:
        """SQLite overwrites a deleted row, but its write-ahead log still holds a copy."""
        with closing(self.engine.raw_connection()) as connection, suppress(sqlite3.Error):
            connection.cursor().execute("PRAGMA wal_checkpoint(TRUNCATE)")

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


@event.listens_for(Session, "persistent_to_deleted")
def _note_deletion(session: Session, _: object) -> None:
    session.info["deleted"] = True


def _begin_postgresql(patience: float, connection: Connection) -> None:
    # A process that freezes in mid-transaction would hold its locks against everyone.
    connection.exec_driver_sql(
        f"SET LOCAL idle_in_transaction_session_timeout = {int(1000 * patience)}"
    )


def _configure_sqlite(connection: Any, _: Any) -> None:
    connection.isolation_level = None
    for pragma in ("journal_mode=WAL", "foreign_keys=ON", "secure_delete=ON"):
        connection.execute(f"PRAGMA {pragma}")


def _begin_sqlite(connection: Connection) -> None:
    # A reader that turns writer fails at once if it must wait, so writers lock from the start.
    connection.exec_driver_sql(
        "BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN"
    )
