"""The process that reads files for `isolation.Readers`, one at a time. It imports no torch."""

import fcntl
import os
import resource
import socket
import sys
import traceback
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from pyreadstat import ReadstatError

from cohortsmith.errors import CohortsmithError
from cohortsmith.tables.columns import describe_table
from cohortsmith.tables.fingerprints import fingerprint
from cohortsmith.tables.isolation import (
    Answer,
    Description,
    Order,
    Refusal,
    out_of_memory,
    reader_failed,
)
from cohortsmith.tables.limits import NO_ROOM, no_room
from cohortsmith.tables.reading import read_table
from cohortsmith.tables.written import Reading, written_cells


def _describe(file: IO[bytes], rows: IO[bytes], cells: IO[bytes], order: Order) -> Description:
    table = read_table(file, order.options, order.limits)
    columns = describe_table(table, order.limits.max_levels)
    table.frame.write_parquet(rows)
    written_cells(table, order.options).write_parquet(cells)
    return Description(
        rows=table.frame.height,
        source=table.source,
        warnings=table.warnings,
        columns=columns,
        reading=Reading.of(table, order.options),
        fingerprint=fingerprint(table.frame, columns),
    )


def _answer(file: IO[bytes], rows: IO[bytes], cells: IO[bytes], order: Order) -> Answer:
    try:
        return Answer(result=_describe(file, rows, cells, order))
    except CohortsmithError as error:
        # ReadStat is written in C, and may have overrun a buffer before it noticed the damage.
        return _refuse(error, tainted=isinstance(error.__cause__, ReadstatError))
    except MemoryError:
        return _refuse(out_of_memory(order.limits), tainted=True)
    except BaseException as error:  # a panic in Rust is not an Exception
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            return _refuse(no_room(), tainted=False)
        # Not its message, which may quote a patient's values.
        trace = "".join(traceback.format_tb(error.__traceback__))
        print(f"a reader failed with {type(error).__name__}\n{trace}", file=sys.stderr, flush=True)
        return _refuse(reader_failed(), tainted=True)


def _refuse(error: CohortsmithError, *, tainted: bool) -> Answer:
    refusal = Refusal(
        status=error.status, code=error.code, detail=error.detail, errors=error.errors
    )
    return Answer(result=refusal, tainted=tainted)


def _confine() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would hold the rows
    os.nice(5)
    with suppress(OSError):  # if the machine runs out of memory, this goes before the server
        Path("/proc/self/oom_score_adj").write_text("1000")
    # The server's end closes our input. SIGIO then ends us, even within native code that hangs.
    fcntl.fcntl(0, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(0, fcntl.F_SETFL, os.O_ASYNC)


def _serve(server: socket.socket) -> None:
    while descriptors := socket.recv_fds(server, 1, 4)[1]:
        server.sendall(b".")
        with ExitStack() as stack:
            file, message, rows, cells = (
                stack.enter_context(os.fdopen(descriptor, mode))
                for descriptor, mode in zip(descriptors, ("rb", "r+b", "wb", "wb"), strict=True)
            )
            message.seek(0)
            answer = _answer(file, rows, cells, Order.model_validate_json(message.read()))
            message.seek(0)
            message.write(answer.model_dump_json().encode())
            message.truncate()
        server.sendall(b".")


if __name__ == "__main__":
    _confine()
    with socket.socket(fileno=int(sys.argv[1])) as connection, suppress(ConnectionError):
        _serve(connection)
