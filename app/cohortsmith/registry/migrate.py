"""Brings the database up to date, or says that it is not."""

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, text

from cohortsmith.errors import UnavailableError
from cohortsmith.registry.database import Database

_ADVISORY_LOCK = 0x636F686F7274


def _config() -> Config:
    config = Config()
    config.set_main_option("script_location", "cohortsmith_migrations:.")
    return config


def _is_current(connection: Connection) -> bool:
    scripts = ScriptDirectory.from_config(_config())
    revision = MigrationContext.configure(connection).get_current_revision()
    if revision not in {None, *(script.revision for script in scripts.walk_revisions())}:
        raise UnavailableError(
            "newer_database", "A newer release has migrated this database. Upgrade cohortsmith."
        )
    return revision == scripts.get_current_head()


def migrate(database: Database) -> None:
    with database.writer.begin() as connection:
        if not database.is_sqlite:
            connection.execute(text(f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})"))
        if not _is_current(connection):
            config = _config()
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


def require_current(database: Database) -> None:
    with database.engine.connect() as connection:
        if not _is_current(connection):
            raise UnavailableError(
                "not_migrated", "The database is not up to date. Run `cohortsmith migrate`."
            )
