"""The commands that run and keep a server. Heavy imports wait until a command needs them."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cohortsmith.client.transport import stated
from cohortsmith.errors import UnavailableError
from cohortsmith.registry.callers import Role

if TYPE_CHECKING:
    from cohortsmith.registry.database import Database
    from cohortsmith.registry.keys import Keys
    from cohortsmith.settings import Settings

keys = typer.Typer(no_args_is_help=True, help="Make, list and revoke API keys.")

DataDir = Annotated[
    Path | None, typer.Option(help="Default: COHORTSMITH_DATA_DIR, or ./cohortsmith-data.")
]


def _settings(data_dir: Path | None, **given: Any) -> "Settings":
    from cohortsmith.settings import Settings

    return Settings(**stated({"data_dir": data_dir} | given))


def _migrated(data_dir: Path | None) -> "Database":
    from cohortsmith.registry.database import Database
    from cohortsmith.registry.migrate import migrate as bring_up_to_date

    database = Database(_settings(data_dir))
    bring_up_to_date(database)
    return database


def _keys(data_dir: Path | None) -> "Keys":
    from cohortsmith.registry.keys import Keys

    return Keys(_migrated(data_dir))


def serve(
    host: str = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8000,
    data_dir: DataDir = None,
    example: Annotated[
        bool, typer.Option("--example", help="First fit `example` and `example-trial`.")
    ] = False,
    no_worker: Annotated[bool, typer.Option("--no-worker", help="Run the API alone.")] = False,
    processes: Annotated[
        int | None,
        typer.Option(
            min=1, help="API processes. Default: COHORTSMITH_API_PROCESSES, or one a core."
        ),
    ] = None,
) -> None:
    """Migrate, then run the API and one Celery worker."""
    from cohortsmith import launcher

    settings = _settings(data_dir, api_processes=processes)
    launcher.serve(settings, host, port, example=example, with_worker=not no_worker)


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


def migrate(data_dir: DataDir = None) -> None:
    """Bring the database up to date."""
    _migrated(data_dir)
    print("The database is up to date.")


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
        raise UnavailableError("damaged", f"{' '.join(faults)} Restore them from a backup.")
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
