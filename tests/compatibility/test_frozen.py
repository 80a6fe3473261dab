"""What a release has frozen stays as it was written."""

import hashlib

import pytest

from tests.compatibility.frozen import RELEASED, RELEASES
from tests.compatibility.snapshot import store_openapi, store_surface
from tests.compatibility.stored import store_catalogue, store_history
from tests.support.server import ROOT


def checksums(folder, paths):
    return {
        path.relative_to(folder).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in paths
    }


def files_in(folder):
    return [p for p in folder.rglob("*") if p.is_file() and p.parent.name != "__pycache__"]


@pytest.mark.parametrize("release", RELEASED)
def test_a_releases_files_and_migrations_are_unchanged(release):
    lines = (RELEASES / f"{release}.sha256").read_text().splitlines()
    pinned = {name: checksum for checksum, name in map(str.split, lines)}
    migrations = [ROOT / name for name in pinned if name.startswith("migrations/")]
    assert migrations
    assert checksums(ROOT, [*files_in(RELEASES / release), *migrations]) == pinned


@pytest.mark.parametrize(
    ("store", "name"),
    [
        (store_history, "answers.json"),
        (store_catalogue, "catalogue/answers.json"),
        (store_openapi, "openapi.json"),
        (store_surface, "surface.json"),
    ],
)
def test_a_fixture_is_never_written_again(tmp_path, store, name):
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    path.write_text("frozen")
    with pytest.raises(SystemExit, match="never written again"):
        store(tmp_path)
    assert files_in(tmp_path) == [path]
    assert path.read_text() == "frozen"
