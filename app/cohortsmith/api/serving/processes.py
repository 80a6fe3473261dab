"""Several API processes on one socket.

They are forked once the libraries are loaded, and so share that memory. Threads do not survive a
fork, so the parent must never compute or reach storage: that starts Polars's or the store's.
"""

import gc
import logging
import multiprocessing
import os
import shutil
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from tempfile import mkdtemp

from fastapi import FastAPI

from cohortsmith.api.serving.server import run_server
from cohortsmith.errors import CohortsmithError, UnavailableError
from cohortsmith.registry.registry import Registry

METRICS_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
# Held while any child is started. A fork would keep open the pipe by which `Popen` awaits its own.
STARTING = threading.Lock()
_PARTING_SECONDS = 5

log = logging.getLogger(__name__)


@contextmanager
def shared_metrics() -> Iterator[None]:
    """Each process counts in files that all can read. It must precede the import of the client."""
    folder = os.environ[METRICS_FOLDER] = mkdtemp(prefix="cohortsmith-metrics-")
    try:
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def run_apart(registry: Registry, work: Callable[[], None]) -> None:
    """In a child, which leaves this process fit to fork."""
    errors, report = multiprocessing.Pipe(duplex=False)

    def reporting() -> None:
        try:
            work()
        except CohortsmithError as error:
            report.send((error.code, error.detail))

    child = _fork(registry, reporting)
    try:
        child.join()
    finally:
        child.kill()
    if errors.poll():
        raise UnavailableError(*errors.recv())
    if child.exitcode:
        raise UnavailableError("not_started", f"A process exited with status {child.exitcode}.")


def run_processes(app: FastAPI, listener: socket.socket) -> None:
    """Until a KeyboardInterrupt. One that dies is replaced."""
    from prometheus_client.multiprocess import mark_process_dead

    registry, board = app.state.registry, app.state.board

    def start(row: int) -> BaseProcess:
        def serve() -> None:
            board.join(row)
            log.info("API process started", extra={"pid": os.getpid()})
            run_server(app, listener)

        return _fork(registry, serve)

    gc.freeze()  # or each child's collector would write to the shared pages, and so copy them
    children: dict[int, BaseProcess] = {}
    try:
        while True:
            for row in range(board.processes):
                children[row] = children.get(row) or start(row)
            wait([child.sentinel for child in children.values()], timeout=1)
            for row, child in list(children.items()):
                if not child.is_alive():
                    board.clear(row)
                    mark_process_dead(children.pop(row).pid)  # type: ignore[no-untyped-call]
                    log.warning("restarting an API process", extra={"status": child.exitcode})
                    time.sleep(1)
    finally:
        listener.close()
        _stop(list(children.values()), registry.settings.shutdown_seconds + _PARTING_SECONDS)


def _fork(registry: Registry, work: Callable[[], None]) -> BaseProcess:
    parent = os.getpid()

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        shutil.rmtree(os.environ[METRICS_FOLDER], ignore_errors=True)
        os.kill(os.getpid(), signal.SIGTERM)

    def run() -> None:
        with suppress(KeyboardInterrupt):
            os.setsid()  # so that Ctrl-C comes only once, by way of the parent
            threading.Thread(target=follow_parent, daemon=True, name="lifeline").start()
            try:
                work()
            except Exception:
                log.exception("crashed")  # `multiprocessing` would print its message
                raise SystemExit(1) from None

    registry.disconnect()  # no two processes may share a connection
    child = multiprocessing.get_context("fork").Process(target=run)
    with STARTING:
        child.start()
    return child


def _stop(children: list[BaseProcess], patience: float) -> None:
    deadline = time.monotonic() + patience
    try:
        for child in children:
            child.terminate()
        for child in children:
            child.join(max(0, deadline - time.monotonic()))
    finally:
        for child in children:
            child.kill()
