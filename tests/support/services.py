"""PostgreSQL and Redis servers that belong to the test run, each with a password."""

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


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def _running(command, port, password, stop_signal, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **quiet, **options) as process:
        try:
            wait_until(lambda: _listening(port), command[0])
            yield Service(port, password, process)
        finally:
            process.send_signal(stop_signal)


@contextmanager
def redis_server(port=None, password=None):
    if not shutil.which("redis-server"):
        pytest.skip("Redis is not installed")
    port, password = port or free_port(), password or secrets.token_hex(8)
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with _running([*command, "--requirepass", password], port, password, 9) as service:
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
        with _running(command, port, password, 2, **options) as service:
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
