"""The `cohortsmith` command. Heavy imports wait until a command needs them."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from pydantic import ValidationError

from cohortsmith import __version__
from cohortsmith.commands import (
    analysis,
    assessment,
    datasets,
    fitting,
    predicting,
    privacy,
    registry,
    sampling,
    suggesting,
    synthesizing,
)
from cohortsmith.errors import CohortsmithError
from cohortsmith.registry.callers import Role

if TYPE_CHECKING:
    from cohortsmith.registry.database import Database
    from cohortsmith.registry.keys import Keys
    from cohortsmith.settings import Settings

_RUNNING, _USING = "Run a server", "Use a server"

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
keys = typer.Typer(no_args_is_help=True, help="Make, list and revoke API keys.")
app.add_typer(keys, name="keys", rich_help_panel=_RUNNING)

DataDir = Annotated[
    Path | None, typer.Option(help="Default: COHORTSMITH_DATA_DIR, or ./cohortsmith-data.")
]


def _settings(data_dir: Path | None) -> "Settings":
    from cohortsmith.settings import Settings

    return Settings() if data_dir is None else Settings(data_dir=data_dir)


def _migrated(data_dir: Path | None) -> "Database":
    from cohortsmith.registry.database import Database
    from cohortsmith.registry.migrate import migrate

    database = Database(_settings(data_dir))
    migrate(database)
    return database


def _keys(data_dir: Path | None) -> "Keys":
    from cohortsmith.registry.keys import Keys

    return Keys(_migrated(data_dir))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the release.")
    ] = False,
) -> None:
    """Synthetic trial data whose reported effects are true of its rows."""


@app.command(rich_help_panel=_RUNNING)
def serve(
    host: str = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8000,
    data_dir: DataDir = None,
    example: Annotated[
        bool, typer.Option("--example", help="First fit a benchmark as the model `example`.")
    ] = False,
    no_worker: Annotated[bool, typer.Option("--no-worker", help="Run the API alone.")] = False,
) -> None:
    """Migrate, then run the API and one Celery worker."""
    from cohortsmith import launcher

    launcher.serve(_settings(data_dir), host, port, example=example, with_worker=not no_worker)


@app.command(rich_help_panel=_RUNNING)
def worker(data_dir: DataDir = None) -> None:
    """Run one more Celery worker."""
    from cohortsmith.launcher import WORKER_COMMAND
    from cohortsmith.registry.registry import Registry

    settings = _settings(data_dir)
    Registry(settings)  # here, a mistake in the settings gets a sentence
    os.execve(
        sys.executable,
        WORKER_COMMAND,
        os.environ | {"COHORTSMITH_DATA_DIR": str(settings.data_dir)},
    )


@app.command("migrate", rich_help_panel=_RUNNING)
def migrate_command(data_dir: DataDir = None) -> None:
    """Bring the database up to date."""
    _migrated(data_dir)
    print("The database is up to date.")


@app.command(rich_help_panel=_RUNNING)
def verify(data_dir: DataDir = None) -> None:
    """Check that storage holds every dataset and model, and the ledger every private job."""
    from cohortsmith.registry.ledger import unpaid_attempts
    from cohortsmith.registry.registry import Registry

    installation, faults = Registry(_settings(data_dir)), []
    if damaged := list(installation.damaged_blobs()):
        print(*(f"{key} {fault}" for key, fault in damaged), sep="\n")
        faults.append(f"{len(damaged)} blob(s) are missing or damaged.")
    if unpaid := list(unpaid_attempts(installation.database)):
        print(*(f"{job} has no charge for attempt {number}" for job, number in unpaid), sep="\n")
        faults.append(f"{len(unpaid)} charge(s) are missing from the privacy ledger.")
    if faults:
        _fail(f"{' '.join(faults)} Restore them from a backup.")
    print("Storage holds everything that the database names, and every private job is charged.")


@keys.command("create")
def create_key(
    role: Annotated[Role, typer.Option()],
    name: Annotated[str | None, typer.Option(help="Who or what it is for.")] = None,
    data_dir: DataDir = None,
) -> None:
    """Print a new key. It cannot be shown again."""
    print(_keys(data_dir).create(role, name))


@keys.command("list")
def list_keys(data_dir: DataDir = None) -> None:
    """Show each key's id, role, date, state and name."""
    for key in _keys(data_dir).all():
        state = "revoked" if key.revoked_at else "active"
        print(key.id, f"{key.role:7}", key.created_at.date(), f"{state:7}", key.name or "")


@keys.command("revoke")
def revoke_key(
    key: Annotated[str, typer.Argument(help="The key, or its id.")], data_dir: DataDir = None
) -> None:
    """Revoke a key, for new requests and for those in progress."""
    _keys(data_dir).revoke(key)


for command in (
    synthesizing.synthesize,
    datasets.upload,
    suggesting.suggest,
    fitting.fit,
    fitting.derive,
    sampling.sample,
    analysis.effects,
    analysis.margins,
    predicting.predict,
    assessment.report,
    assessment.power,
    registry.models,
    datasets.datasets,
    privacy.budget,
    privacy.privacy,
    registry.jobs,
    registry.export,
    registry.import_,
):
    app.command(command.__name__.rstrip("_"), rich_help_panel=_USING)(command)


def _fail(message: str) -> NoReturn:
    sys.exit(f"cohortsmith: {message}")


def main() -> None:
    try:
        app(prog_name="cohortsmith")
    except CohortsmithError as error:
        _fail(error.detail)
    except ValidationError as error:
        _fail(
            " ".join(
                f"COHORTSMITH_{str(e['loc'][0]).upper()}: {e['msg'].removeprefix('Value error, ')}."
                for e in error.errors()
            )
        )
    except OSError as error:
        _fail(f"{error.strerror}: {error.filename}. Check --data-dir.")
    except Exception as error:
        _fail_if_of_database(error)
        raise


def _fail_if_of_database(error: Exception) -> None:
    from sqlalchemy.exc import ArgumentError, DBAPIError

    if isinstance(error, DBAPIError):
        _fail(
            f"The database failed: {str(error.orig).splitlines()[0]}. Check "
            "COHORTSMITH_DATABASE_URL."
        )
    if isinstance(error, ArgumentError):
        _fail(
            "COHORTSMITH_DATABASE_URL is not a database URL. Write "
            "postgresql://USER:PASSWORD@HOST/NAME."
        )
