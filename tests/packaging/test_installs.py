"""The installed product, outside the checkout."""

import re
import shutil
import site
import subprocess
import sys
import venv

import pytest

from tests.support import studies
from tests.support.server import ROOT, Server

pytestmark = pytest.mark.slow

SOURCES = ["app", "workers", "migrations", "pyproject.toml", "README.md", "LICENSE"]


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
