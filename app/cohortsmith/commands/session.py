"""A command's connection to the server, and the exit code of each way in which it can end."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Annotated

import typer

from cohortsmith.client import (
    ApiError,
    Client,
    ClientError,
    IncompleteError,
    Job,
    JobFailedError,
    UnreachableError,
    WaitTimeoutError,
)
from cohortsmith.client.resources import DEFAULT_URL
from cohortsmith.commands.output import note

_PANEL = "Server"
Url = Annotated[
    str | None,
    typer.Option(help=f"Default: COHORTSMITH_URL, or {DEFAULT_URL}.", rich_help_panel=_PANEL),
]
Key = Annotated[
    str | None,
    typer.Option(
        help="Default: COHORTSMITH_KEY, which other users cannot see.", rich_help_panel=_PANEL
    ),
]


class Exit(IntEnum):
    FAILED = 1
    BAD_INPUT = 2
    NOT_ALLOWED = 3
    NOT_FOUND = 4
    JOB_FAILED = 5
    UNAVAILABLE = 6
    STILL_RUNNING = 7
    FLAGGED = 8
    PIPE_CLOSED = 141


_BY_KIND = {
    JobFailedError: Exit.JOB_FAILED,
    UnreachableError: Exit.UNAVAILABLE,
    IncompleteError: Exit.UNAVAILABLE,
    WaitTimeoutError: Exit.STILL_RUNNING,
}
_BY_CODE = {"report_not_ready": Exit.STILL_RUNNING, "report_failed": Exit.JOB_FAILED}
_BY_STATUS = {
    **dict.fromkeys((400, 409, 413, 415, 422), Exit.BAD_INPUT),
    **dict.fromkeys((401, 403), Exit.NOT_ALLOWED),
    404: Exit.NOT_FOUND,
    **dict.fromkeys((429, 502, 503, 504), Exit.UNAVAILABLE),
}


@contextmanager
def connected(url: str | None, key: str | None, progress: bool | None = None) -> Iterator[Client]:
    with explained(), Client(url, key, progress=progress) as client:
        yield client


@contextmanager
def explained() -> Iterator[None]:
    """Ends a failure with a sentence, and its exit code."""
    try:
        yield
        sys.stdout.flush()
    except ClientError as error:
        _explain(error)
        raise typer.Exit(_exit_code(error)) from None
    except BrokenPipeError:
        # Python would complain when it flushes standard output on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(Exit.PIPE_CLOSED) from None
    except OSError as error:
        note(f"cohortsmith: {error.strerror}{f': {error.filename}' if error.filename else ''}.")
        raise typer.Exit(Exit.FAILED) from None
    except UnicodeEncodeError:
        note("cohortsmith: Some text is not valid in this locale. Set PYTHONUTF8=1, and use UTF-8.")
        raise typer.Exit(Exit.BAD_INPUT) from None


def finished(client: Client, job: Job | str, timeout: float | None) -> Job:
    """Ctrl-C ends the wait, and not the job."""
    try:
        return client.wait(job, timeout=timeout)
    except KeyboardInterrupt:
        id = job if isinstance(job, str) else job.id
        note(f"The job goes on. `cohortsmith jobs {id}` follows it with --wait, or takes --cancel.")
        raise


def _explain(error: ClientError) -> None:
    for message in [f.msg for f in error.errors] if len(error.errors) > 1 else [error.detail]:
        note(f"cohortsmith: {message}")
    if error.code == "unauthorized":
        note("cohortsmith: Set COHORTSMITH_KEY, or pass --key.")


def _exit_code(error: ClientError) -> Exit:
    if isinstance(error, ApiError):
        return _BY_CODE.get(error.code) or _BY_STATUS.get(error.status, Exit.FAILED)
    by_code = Exit.BAD_INPUT if error.code.startswith("invalid_") else Exit.FAILED
    return _BY_KIND.get(type(error), by_code)
