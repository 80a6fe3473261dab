"""The `cohortsmith` command, of the whole install or of the client alone."""

import os
import sys
from typing import Annotated, Any, NoReturn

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
from cohortsmith.commands.embedded import HAS_SERVER, NO_SERVER
from cohortsmith.errors import CohortsmithError

_RUNNING, _USING = "Run a server", "Use a server"

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


def _for_portals(meaning: str, variable: str, metavar: str = "FILE") -> Any:
    help = f"{meaning} Default: COHORTSMITH_{variable}."
    return typer.Option(help=help, metavar=metavar, rich_help_panel="Through a portal")


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the release.")
    ] = False,
    header: Annotated[
        list[str] | None, _for_portals("Sent with each request.", "HEADERS", "'NAME: VALUE'")
    ] = None,
    ca: Annotated[str | None, _for_portals("A private authority's certificates.", "CA")] = None,
    cert: Annotated[str | None, _for_portals("A client certificate.", "CERT")] = None,
    cert_key: Annotated[str | None, _for_portals("Its key, if apart.", "CERT_KEY")] = None,
) -> None:
    """Synthetic trial data whose reported effects are true of its rows."""
    given = {"HEADERS": "\n".join(header or []), "CA": ca, "CERT": cert, "CERT_KEY": cert_key}
    # Every client that the command makes reads these.
    os.environ.update({f"COHORTSMITH_{name}": value for name, value in given.items() if value})


def _needs_server() -> None:
    """Not in this install, which is the client alone."""
    _fail(NO_SERVER)


if HAS_SERVER:
    from cohortsmith import operating

    app.add_typer(operating.keys, name="keys", rich_help_panel=_RUNNING)
    for own in (operating.serve, operating.worker, operating.migrate, operating.verify):
        app.command(rich_help_panel=_RUNNING)(own)
else:
    anything = {"allow_extra_args": True, "ignore_unknown_options": True}
    for name in ("serve", "worker", "migrate", "verify", "keys"):
        app.command(name, hidden=True, context_settings=anything)(_needs_server)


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
        if HAS_SERVER:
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
