"""`cohortsmith serve`: the API's processes, and a worker beside them."""

import json
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

from cohortsmith.api.serving.capacity import default_processes
from cohortsmith.api.serving.processes import STARTING, run_apart, run_processes, shared_metrics
from cohortsmith.api.serving.server import run_server
from cohortsmith.api.sites import is_loopback
from cohortsmith.errors import UnavailableError
from cohortsmith.logs import configure_logging
from cohortsmith.registry.callers import Role
from cohortsmith.registry.database import Database
from cohortsmith.registry.keys import Keys
from cohortsmith.registry.migrate import migrate
from cohortsmith.registry.registry import Registry
from cohortsmith.settings import Settings

# -P keeps the current folder's files from shadowing modules.
WORKER_COMMAND = [sys.executable, "-P", "-m", "cohortsmith_workers"]

log = logging.getLogger(__name__)


def serve(
    settings: Settings,
    host: str,
    port: int,
    *,
    example: bool,
    with_worker: bool,
    announce: Callable[[str], None] | None = None,
) -> None:
    """`announce` is given the address, in place of the greeting."""
    # Threads read these, not torch's own setting, until they first run a parallel operation.
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    migrate(database := Database(settings))
    database.engine.dispose()
    processes = settings.api_processes or default_processes()
    registry = Registry(settings, processes)
    keyed = registry.keys.any_made()
    if not (keyed or is_loopback(host)):
        raise UnavailableError(
            "no_keys",
            f"A server on {host} needs an API key, and there is none. Make one with `cohortsmith "
            "keys create --role curator`, with the same settings and --data-dir.",
        )
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        listener = stack.enter_context(_bind(host, port))
        configure_logging(settings)
        registry.broker.prepare()  # or the API and the worker race to make its tables
        if with_worker:
            stack.enter_context(_worker(settings))
        if processes > 1:
            stack.enter_context(shared_metrics())
        # Imported late, so that the worker starts while torch loads.
        from cohortsmith.api.app import create_app

        app = create_app(registry, on_loopback=is_loopback(host), processes=processes)
        if example and processes > 1:
            run_apart(registry, partial(_fit_example, registry))
        elif example:
            _fit_example(registry)
        listener.listen(2048)
        (announce or partial(_greet, example=example, keyed=keyed))(_address(listener))
        (run_processes if processes > 1 else run_server)(app, listener)


def serve_parent() -> None:
    """Serves the process that started this one, until that closes our input. Nothing is kept."""

    def follow() -> None:
        os.read(0, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = mkdtemp(prefix="cohortsmith-")
    try:
        settings = Settings(data_dir=Path(folder))
        threading.Thread(target=follow, daemon=True).start()
        migrate(database := Database(settings))
        # Other users of this machine can reach the port too.
        key = Keys(database).create(Role.CURATOR, None)

        def announce(address: str) -> None:
            with suppress(BrokenPipeError):
                os.write(1, json.dumps([address, key, folder]).encode() + b"\n")

        serve(settings, "127.0.0.1", 0, example=False, with_worker=True, announce=announce)
    except KeyboardInterrupt:
        pass
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _greet(address: str, *, example: bool, keyed: bool) -> None:
    from cohortsmith.example import NAME

    source = f"models/{NAME}" if example else "benchmarks/rct"
    header = ' -H "Authorization: Bearer $KEY"' if keyed else ""
    print(f"cohortsmith is serving at {address} (API docs: {address}/docs). Ctrl-C stops it. Try:")
    print(f"  curl{header} '{address}/v1/{source}/samples?n=5&seed=1'", flush=True)


def _fit_example(registry: Registry) -> None:
    from cohortsmith.example import EXAMPLES, submit_example, wait_for_example

    for name, job in {name: submit_example(registry, name) for name in EXAMPLES}.items():
        if job:
            print(f"Fitting the model {name!r} on a worker...", flush=True)
            wait_for_example(registry, job)


def _address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _bind(host: str, port: int) -> socket.socket:
    """Before anything slow, so that a port in use is reported at once."""
    listener = socket.socket(
        socket.AF_INET6 if ":" in host else socket.AF_INET, proto=socket.IPPROTO_TCP
    )
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise UnavailableError(
            "cannot_listen",
            f"Cannot listen on {host}:{port}: {error.strerror}. Try another --host or --port.",
        ) from None
    return listener


@contextmanager
def _worker(settings: Settings) -> Iterator[None]:
    """Keeps one worker running. It exits by itself if this process is killed."""
    stopping = threading.Event()
    environment = os.environ | {"COHORTSMITH_DATA_DIR": str(settings.data_dir)}

    def keep_running() -> None:
        while not stopping.is_set():
            command = [*WORKER_COMMAND, "--follow-parent"]
            with STARTING:
                process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, env=environment, start_new_session=True
                )
            with process:
                while process.poll() is None and not stopping.wait(0.2):
                    pass
                _stop(process, settings.shutdown_seconds + 10)
            if not stopping.wait(1):
                log.warning("restarting the worker", extra={"status": process.returncode})

    keeper = threading.Thread(target=keep_running, daemon=True)
    keeper.start()
    try:
        yield
    finally:
        stopping.set()
        keeper.join()


def _stop(process: subprocess.Popen[bytes], patience: float) -> None:
    process.terminate()
    try:
        process.wait(patience)
    except subprocess.TimeoutExpired:
        process.kill()


if __name__ == "__main__":
    serve_parent()
