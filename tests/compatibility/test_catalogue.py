"""Every kind of version that a release has stored, and every scenario, keeps its answers."""

import io
import json
import tarfile
import zipfile

import pytest

from tests.compatibility.answers import answer, assert_holds, assert_same_rows
from tests.compatibility.frozen import RELEASED, RELEASES, each
from tests.support import studies
from tests.support.deriving import derive
from tests.support.server import body, cohortsmith

# The tags of parts that only a format not yet released stores. A release empties it.
UNRELEASED_TAGS = set()
# One of each kind. `make test-slow` runs the others.
QUICK = {
    "pre-additive",
    "event-time",
    "narrow-chained",
    "private-two-stages",
    "datasets",
    "benchmarks/rct",
    "benchmarks/survival-1",
}
ANSWERS = {
    release: json.loads((RELEASES / release / "catalogue" / "answers.json").read_text())
    for release in RELEASED
}
CASES = [(release, case) for release in RELEASED for case in ANSWERS[release]]
VERSIONS = [(r, name) for r, name in CASES if f"/v1/models/{name}@1" in ANSWERS[r][name]]


def storable_tags():
    from cohortsmith.model.storage.parts import _PARTS

    return set(_PARTS)


def frozen_tags():
    tags = set()
    for release in RELEASED:
        with tarfile.open(RELEASES / release / "catalogue" / "files.tar.xz") as files:
            for member in files:
                if "/models/" in member.name:
                    with zipfile.ZipFile(io.BytesIO(files.extractfile(member).read())) as model:
                        text = model.read("model.json")
                    json.loads(text, object_hook=lambda node: tags.add(node.get("part")))
    return tags - {None}


def test_every_part_that_can_be_stored_is_frozen():
    assert storable_tags() - frozen_tags() == UNRELEASED_TAGS


@pytest.mark.parametrize(("release", "case"), each(CASES, QUICK))
def test_its_answers_last(catalogue_of, release, case):
    api = catalogue_of(release).api
    for path, then in ANSWERS[release][case].items():
        compare = assert_same_rows if "/samples" in path else assert_holds
        compare(answer(api, path), then, path)
        if "/report" in path:
            assert f"{case}@1" in api.get(f"{path}&format=html").raise_for_status().text


@pytest.mark.parametrize(("release", "name"), each(VERSIONS, {"narrow-specified"}))
def test_its_archive_gives_the_same_rows(catalogue_of, release, name):
    server, answers = catalogue_of(release), ANSWERS[release][name]
    archive = (server.folder / "archives" / f"{name}.zip").read_bytes()
    imported = body(server.api.post(f"/v1/models/imported-{name}/versions", content=archive), 201)
    for part in ("study", "privacy", "warnings"):
        assert_holds(imported[part], answers[f"/v1/models/{name}@1"][part], part)
    path = next(path for path in answers if "/samples" in path)
    rows = answer(server.api, path.replace("/models/", "/models/imported-"))
    assert_same_rows(rows, answers[path], path)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASED)
def test_a_stored_derivation_can_be_chained(catalogue_of, release):
    api = catalogue_of(release).api
    ref = derive(api, "narrow-chained@1", "chained-again", dependence={"strength": 0.5})
    assert api.effects(ref)[0]["estimate"] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["typed", "final-status"])
@pytest.mark.parametrize("release", RELEASED)
def test_a_stored_dataset_can_be_fitted_again(catalogue_of, release, name):
    api, then = catalogue_of(release).api, ANSWERS[release][name][f"/v1/models/{name}@1"]
    order = body(api.get(f"/v1/jobs/{then['lineage']['job']}"))["request"]
    job = api.start_fit({"id": order["dataset"]}, "again", order["study"], training=studies.BRIEF)
    now = body(api.get(f"/v1/models/{api.finish(job)}"))
    assert_holds(now["study"], then["study"], "study")
    assert now["lineage"]["subjects_used"] == then["lineage"]["subjects_used"]


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASED)
def test_storage_and_the_ledger_are_whole(catalogue_of, release):
    assert cohortsmith("verify", **catalogue_of(release).settings).returncode == 0


@pytest.mark.parametrize(
    ("kind", "then", "near", "far"),
    [
        ("double", [1.234567], [1.23457], [1.235]),
        ("double", [1.5, 2.25], [1.51, 2.25], [1.51, 2.26]),
        ("double", [1.5, 2.25], [1.5, 2.24], [1.6, 2.25]),
        ("double", [1.5, None], [1.50001, None], [1.5, 0.0]),
        ("int64", [0, 1], [0, 1], [1, 1]),
        ("int64", [0, 1], [0, 1], [0]),
        (
            "timestamp[us]",
            ["2021-03-23 22:20:23"],
            ["2021-03-23 22:20:22"],
            ["2021-03-23 22:21:23"],
        ),
    ],
)
def test_rows_may_differ_only_as_processors_do(kind, then, near, far):
    assert_same_rows([["y", kind, near]], [["y", kind, then]], "near")
    with pytest.raises(AssertionError, match="far"):
        assert_same_rows([["y", kind, far]], [["y", kind, then]], "far")
