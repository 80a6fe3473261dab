"""Reads files in child processes, so that no file can crash, hang or slow the server.

A child is handed open files that have no name, so nothing is left on disk however it ends.
"""

import logging
import os
import queue
import socket
import subprocess
import sys
import time
from contextlib import suppress
from tempfile import TemporaryFile
from typing import IO

import psutil
from pydantic import BaseModel

from cohortsmith.errors import (
    Fault,
    InvalidError,
    Notice,
    UnavailableError,
    UnsupportedMediaError,
)
from cohortsmith.tables.columns import Column
from cohortsmith.tables.fingerprints import Fingerprint
from cohortsmith.tables.limits import Limits, over_limit
from cohortsmith.tables.options import ReadOptions, Source
from cohortsmith.tables.written import Reading

# -P keeps the current folder's files from shadowing modules.
_COMMAND = [sys.executable, "-P", "-m", "cohortsmith.tables.child"]
_ENVIRONMENT = {"POLARS_MAX_THREADS": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_WATCH_SECONDS = 0.02
_START_SECONDS = 120
# Starting a child takes a second, so one is kept unless it has grown past this.
_MOST_IDLE_BYTES = 2**28
_ERRORS = {kind.status: kind for kind in (InvalidError, UnsupportedMediaError, UnavailableError)}

log = logging.getLogger(__name__)


class Order(BaseModel):
    options: ReadOptions
    limits: Limits


class Description(BaseModel):
    rows: int
    source: Source
    warnings: list[Notice]
    columns: list[Column]
    reading: Reading
    fingerprint: Fingerprint


class Refusal(BaseModel):
    status: int
    code: str
    detail: str
    errors: list[Fault]


class Answer(BaseModel):
    """`tainted` means that the child's memory may be corrupt, so it must read nothing else."""

    result: Description | Refusal
    tainted: bool = False


def reader_failed() -> InvalidError:
    return InvalidError.at(
        "reader_failed",
        ["file"],
        "The file stopped its reader, so it is probably damaged. Export it again, or save it in "
        "another format.",
    )


def out_of_memory(limits: Limits) -> InvalidError:
    return over_limit(
        f"Reading the file takes more than {limits.read_memory_bytes:,} bytes of memory, the "
        "limit. If it is not damaged, drop some columns, send Parquet",
        "read_memory_bytes",
    )


class Readers:
    """Has as many children as there have been reads at once."""

    def __init__(self) -> None:
        self._idle: queue.LifoQueue[_Child] = queue.LifoQueue()

    def read(self, file: IO[bytes], order: Order) -> tuple[Description, bytes, bytes]:
        """What the file holds; and as Parquet, its typed rows and its cells as they are written."""
        with TemporaryFile() as message, TemporaryFile() as rows, TemporaryFile() as cells:
            message.write(order.model_dump_json().encode())
            message.flush()
            file.fileno()  # moves a small form field from memory to disk
            file.flush()
            child, reusable, files = self._take(), False, [file, message, rows, cells]
            try:
                if not child.accepts(files):  # it died while idle, through no fault of this file
                    child.stop()
                    if not (child := _Child()).accepts(files):
                        raise UnavailableError(
                            "reader_unavailable",
                            "The server cannot start a reader. Its log has the details.",
                        )
                child.wait(files, order.limits)
                answer = Answer.model_validate_json(_content(message))
                most = min(_MOST_IDLE_BYTES, order.limits.read_memory_bytes / 2)
                reusable = not answer.tainted and child.memory() < most
            finally:
                if not reusable:
                    child.stop()
                self._idle.put(child if reusable else _Child())
            if isinstance(result := answer.result, Refusal):
                raise _ERRORS[result.status](result.code, result.detail, result.errors)
            return result, _content(rows), _content(cells)

    def _take(self) -> "_Child":
        with suppress(queue.Empty):
            return self._idle.get_nowait()
        return _Child()


def _content(file: IO[bytes]) -> bytes:
    # The child moved the offset, which a buffered file would not notice.
    with open(file.fileno(), "rb", closefd=False) as fresh:
        fresh.seek(0)
        return fresh.read()


class _Child:
    """It sends one byte when it has the files, before reading any, and one when it has answered."""

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        self._socket.settimeout(_WATCH_SECONDS)
        with theirs:
            self._process = subprocess.Popen(
                [*_COMMAND, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | _ENVIRONMENT,
                start_new_session=True,
            )
        self._watched = psutil.Process(self._process.pid)

    def memory(self) -> int:
        with suppress(psutil.NoSuchProcess):
            return int(self._watched.memory_info().rss)
        return 0

    def accepts(self, files: list[IO[bytes]]) -> bool:
        """Only its own word shows that it is alive: a dying process still polls as running."""
        with suppress(ConnectionError):  # found just below
            socket.send_fds(self._socket, [b"."], [file.fileno() for file in files])
        deadline, reply = time.monotonic() + _START_SECONDS, None
        while reply is None and time.monotonic() < deadline:
            reply = self._receive(files)
        return bool(reply)

    def wait(self, files: list[IO[bytes]], limits: Limits) -> None:
        deadline = time.monotonic() + limits.read_seconds
        while (reply := self._receive(files)) is None:
            if self.memory() > limits.read_memory_bytes:
                raise out_of_memory(limits)
            if time.monotonic() > deadline:
                raise over_limit(
                    f"Reading the file takes more than {limits.read_seconds:g} seconds, the "
                    "limit. If it is not damaged, drop some columns, send Parquet",
                    "read_seconds",
                )
        if not reply:
            self.stop()
            log.warning("a reader ended with status %s", self._process.returncode)
            raise reader_failed()

    def _receive(self, files: list[IO[bytes]]) -> bytes | None:
        """Empty if the child has ended, and None if it is still at work."""
        if any(file.closed for file in files):  # its request was cancelled
            raise UnavailableError("shutting_down", "The server is stopping. Upload again.")
        try:
            return self._socket.recv(1)
        except TimeoutError:
            return None
        except ConnectionError:
            return b""

    def stop(self) -> None:
        with self._process, self._socket:
            self._process.kill()
