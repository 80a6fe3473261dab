"""A program written against a release's client and commands works with this one."""

import json
import re
import subprocess
import sys
from functools import cache

import pytest

from cohortsmith.cli import app
from cohortsmith.client import Client, Job
from cohortsmith.settings import Settings
from tests.compatibility.frozen import RELEASED, RELEASES, each
from tests.compatibility.stored import KEY
from tests.compatibility.surface import breaking_changes, listing
from tests.support.server import environment


def surface_of(release):
    return json.loads((RELEASES / release / "surface.json").read_text())


@pytest.fixture(scope="session")
def program(catalogue_of, tmp_path_factory):
    """Runs a part of a release's program, once."""

    @cache
    def folder_of(release):
        return tmp_path_factory.mktemp("program")

    @cache
    def run(release, part):
        server = catalogue_of(release)
        return subprocess.run(
            [sys.executable, RELEASES / release / "program.py", part],
            cwd=folder_of(release),
            env=environment(url=server.url, key=KEY, **server.settings),
            capture_output=True,
            text=True,
            timeout=600,
        )

    return run


def parts_of(release):
    return re.findall(r"^def (\w+)\(smith\)", (RELEASES / release / "program.py").read_text(), re.M)


@pytest.mark.parametrize(
    ("release", "part"), each([(r, part) for r in RELEASED for part in parts_of(r)], {"client"})
)
def test_a_releases_program_runs(program, release, part):
    for needed in ("client", part):
        done = program(release, needed)
        assert (done.returncode, done.stdout.strip()) == (0, needed), done.stderr


@pytest.mark.parametrize("release", RELEASED)
def test_a_releases_public_names_last(release):
    assert breaking_changes(surface_of(release), listing()) == []


def changes_now():
    return breaking_changes(surface_of("0.1.0"), listing())


@pytest.mark.parametrize(
    ("method", "fault"),
    [
        (None, " is gone"),
        (lambda self, id, *, timeout=None: None, ".job is gone"),
        (lambda self, job, *, timeout=60: None, ".timeout has another default"),
        (lambda self, job, *, timeout: None, ".timeout is now required"),
        (lambda self, job, /, *, timeout=None: None, ".job has another keyword"),
        (lambda self, timeout=None, job=None: None, ".job has another position"),
        (lambda self, job, *, timeout=None, poll: None, ".poll is now required"),
    ],
)
def test_a_broken_method_is_caught(monkeypatch, method, fault):
    monkeypatch.setattr(next(c for c in Client.__mro__ if "wait" in vars(c)), "wait", method)
    assert f"client.Client.wait{fault}" in changes_now()


def test_a_lost_field_setting_or_command_is_caught(monkeypatch):
    monkeypatch.delitem(Job.model_fields, "stage")
    monkeypatch.delitem(Settings.model_fields, "max_rows")
    others = [command for command in app.registered_commands if command.name != "export"]
    monkeypatch.setattr(app, "registered_commands", others)
    assert set(changes_now()) >= {
        "client.Job.stage is gone",
        "settings.COHORTSMITH_MAX_ROWS is gone",
        "commands.export is gone",
    }


@pytest.mark.parametrize(
    ("name", "facts", "fault"),
    [
        ("commands.sample.--n", {"spelling": ["--n"]}, "has another spelling"),
        ("commands.sample.--n", {"default": 10}, "has another default"),
        ("commands.sample.--new", {"required": True}, "is now required"),
        ("commands.keys.create.--role", {"choice": ["curator"]}, "has another choice"),
        ("client.ApiError", {"base": ["Exception"]}, "has another base"),
        ("exit.NOT_FOUND", {"code": 9}, "has another code"),
    ],
)
def test_a_changed_fact_is_caught(name, facts, fault):
    old = surface_of("0.1.0")
    new = old | {name: old.get(name, {}) | facts}
    assert breaking_changes(old, new) == [f"{name} {fault}"]


def test_additions_pass(monkeypatch):
    monkeypatch.setattr(Client, "wait", lambda self, job, timeout=None, *, poll=1: None)
    monkeypatch.setattr(Client, "new", lambda self, needed: None, raising=False)
    assert {"client.Client.wait.poll", "client.Client.new.needed"} <= listing().keys()
    assert changes_now() == []
