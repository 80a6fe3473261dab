"""PostgreSQL, PgBouncer and Redis servers that belong to the test run, each with a password."""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psycopg
import pytest

from tests.support.server import free_port, wait_until


@dataclass
class Service:
    port: int
    password: str
    process: subprocess.Popen


def program(name):
    """Debian keeps servers in /usr/sbin, which only root has on its path."""
    return (
        shutil.which(name)
        or shutil.which(name, path="/usr/sbin")
        or pytest.skip(f"{name} is not installed")
    )


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(command, port, password, stop_signal, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **quiet, **options) as process:
        try:
            wait_until(lambda: _listening(port), command[0])
            yield Service(port, password, process)
        finally:
            process.send_signal(stop_signal)


@contextmanager
def redis_server(port=None, password=None, certificate=None):
    """With the paths of a `certificate` and its key, it speaks only TLS."""
    port, password = port or free_port(), password or secrets.token_hex(8)
    command = [program("redis-server"), "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    if certificate:
        command += ["--port", "0", "--tls-port", str(port), "--tls-auth-clients", "no"]
        command += ["--tls-cert-file", certificate[0], "--tls-key-file", certificate[1]]
    with running([*command, "--requirepass", password], port, password, 9) as service:
        yield service


def redis_url(service):
    return f"redis://:{service.password}@127.0.0.1:{service.port}/0"


@contextmanager
def postgres_server():
    initdb = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if initdb is None:
        pytest.skip("PostgreSQL is not installed")
    port, password = free_port(), secrets.token_hex(8)
    with tempfile.TemporaryDirectory() as folder:
        # PostgreSQL refuses to run as root.
        options = {"cwd": folder} | ({"user": "nobody"} if os.geteuid() == 0 else {})
        Path(folder, "password").write_text(password)
        if "user" in options:
            shutil.chown(folder, "nobody")
        create = [
            initdb,
            "-D",
            "data",
            "-U",
            "cohortsmith",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
            "--no-sync",
        ]
        subprocess.run(
            [*create, "--pwfile", "password"], check=True, capture_output=True, **options
        )
        postgres = Path(initdb).resolve().with_name("postgres")
        command = [postgres, "-D", "data", "-p", str(port), "-h", "127.0.0.1", "-k", folder, "-F"]
        with running(command, port, password, 2, **options) as service:
            yield service


@contextmanager
def pgbouncer(postgres):
    """In transaction mode, with so few sessions that its clients must share them."""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder} | ({"user": "nobody"} if os.geteuid() == 0 else {})
        Path(folder, "users").write_text(f'"cohortsmith" "{postgres.password}"\n')
        Path(folder, "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = scram-sha-256\nauth_file = users\n"
            "pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n"
        )
        if "user" in options:
            shutil.chown(folder, "nobody")
        command = [program("pgbouncer"), "pgbouncer.ini"]
        with running(command, port, postgres.password, 9, **options) as service:
            yield service


def new_database(service, name=None):
    name = name or f"test_{secrets.token_hex(4)}"
    server = f"postgresql://cohortsmith:{service.password}@127.0.0.1:{service.port}"

    def create():
        try:
            with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
                return connection.execute(f"CREATE DATABASE {name}")
        except psycopg.OperationalError:
            return None

    wait_until(create, "PostgreSQL to accept connections")
    return f"{server}/{name}"
