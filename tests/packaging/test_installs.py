"""The installed product, outside the checkout."""

import re
import shutil
import site
import subprocess
import sys
import tomllib
import venv
from importlib import metadata

import pytest
from packaging.requirements import Requirement

from tests.support import studies
from tests.support.server import ROOT, Server, environment, free_port

pytestmark = pytest.mark.slow

SOURCES = ["app", "client", "workers", "migrations", "pyproject.toml", "README.md", "LICENSE"]


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def copy_sources(folder):
    folder.mkdir()
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, folder)


def as_wheel(folder):
    run(sys.executable, "-m", "build", "--no-isolation", cwd=folder)
    return str(next(folder.glob("dist/*.whl")))


def as_git_url(folder):
    identity = [
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
        "-c",
        "commit.gpgsign=false",
    ]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "sources"]):
        run("git", *arguments, cwd=folder)
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize("package", [as_wheel, as_git_url])
def test_an_installed_copy_does_the_main_job(tmp_path, package):
    copy_sources(source := tmp_path / "source")
    venv.create(target := tmp_path / "venv", symlinks=True)
    # Dependencies are borrowed from this environment, which spares a second download of torch.
    (next(target.glob("lib/*/site-packages")) / "borrowed.pth").write_text(
        site.getsitepackages()[0]
    )
    python = target / "bin" / "python"
    run(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--ignore-installed",
        package(source),
    )
    shutil.rmtree(source)
    where = (
        "import cohortsmith as a, cohortsmith_workers as b, cohortsmith_migrations as c; "
        "print(a, b, c)"
    )
    paths = re.findall(r"from '(.*?)'", run(python, "-c", where, cwd=tmp_path))
    assert [path.startswith(str(target)) for path in paths] == [True] * 3

    with Server(
        tmp_path / "work", command=[target / "bin" / "cohortsmith", "serve", "--port", "0"]
    ) as server:
        ref = server.api.fit(studies.tiny(400), "m", studies.TINY)
        assert list(server.api.rows(ref).columns) == ["z", "x", "y"]
        assert server.api.effects(ref)[0]["estimate"] == pytest.approx(1, abs=0.4)


def dependencies(project):
    return tomllib.loads((ROOT / project / "pyproject.toml").read_text())["project"]["dependencies"]


def borrow(requirements, packages):
    """Links in these distributions and those that they need, and nothing else that we have."""
    for wanted in map(Requirement, requirements):
        if wanted.marker is None or wanted.marker.evaluate({"extra": ""}):
            found = metadata.distribution(wanted.name)
            for name in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
                if not (packages / name).exists():
                    (packages / name).symlink_to(found.locate_file(name))
            borrow(found.requires or [], packages)


def test_the_client_installs_alone_and_does_its_job_without_torch(tmp_path, embedded):
    assert set(dependencies("client")) < set(dependencies("."))
    copy_sources(source := tmp_path / "source")
    venv.create(target := tmp_path / "venv", symlinks=True)
    package = as_git_url(source) + "#subdirectory=client"
    pip, python = [sys.executable, "-m", "pip"], target / "bin" / "python"
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--no-index", package, cwd=tmp_path)
    run(*pip, "--python", python, "install", "--no-deps", "--no-index", *tmp_path.glob("*.whl"))
    borrow(dependencies("client"), next(target.glob("lib/*/site-packages")))
    studies.tiny(100).to_csv(tmp_path / "trial.csv", index=False)

    def call(*command, url=embedded.url):
        variables = environment(url=url) | {"PYTHONPATH": ""}
        return subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)

    program = f"""
import importlib, importlib.util, pkgutil, polars, cohortsmith
assert not any(map(importlib.util.find_spec, ["torch", "scipy", "fastapi", "cohortsmith.api"]))
for module in pkgutil.walk_packages(cohortsmith.__path__, "cohortsmith."):
    module.name.endswith("__main__") or importlib.import_module(module.name)
client = cohortsmith.Client()
rows = polars.read_csv("trial.csv")
version = client.fit(rows, "alone", training={studies.BRIEF}, **{studies.TINY})
print(client.sample(version, n=7).shape, len(client.effects(version).to_frame()))
print(sum(map(len, client.sample_batches(version, n=9))))
"""
    done = call(python, "-c", program)
    assert done.stdout == "(7, 3) 1\n9\n", done.stderr
    command = target / "bin" / "cohortsmith"
    assert len(call(command, "sample", "alone", "--n", "5").stdout.splitlines()) == 6
    assert "alone" in call(command, "models").stdout
    for refused in (
        call(command, "serve", "--port", "0"),
        call(
            command, "synthesize", "trial.csv", "-o", "out", url=f"http://127.0.0.1:{free_port()}"
        ),
    ):
        assert (bool(refused.returncode), len(refused.stderr.splitlines())) == (True, 1)
        assert "the client alone" in refused.stderr
