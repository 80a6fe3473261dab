"""A version's journey to another installation, and files that must not get in."""

import hashlib
import io
import json
import pickle
import random
import zipfile

import pytest

from cohortsmith.model.storage.archive import FORMAT_VERSION
from tests.support.deriving import derive
from tests.support.in_process import InProcess
from tests.support.server import body, problem

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    with InProcess(tmp_path_factory.mktemp("elsewhere")) as server:
        yield server.api


@pytest.fixture(scope="module")
def chosen(followed):
    return derive(
        followed,
        "ward",
        margin={"status": {"family": "hazard", "rate": "0.002 + 0.001*(arm == 'drug')"}},
    )


@pytest.fixture(scope="module")
def archive(followed, chosen):
    return followed.get(f"/v1/models/{chosen}/archive").raise_for_status().content


def zipped(members, compression=zipfile.ZIP_STORED):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as made:
        for name, content in members.items():
            made.writestr(zipfile.ZipInfo(name), content, compression)
    return sink.getvalue()


def members_of(archive):
    with zipfile.ZipFile(io.BytesIO(archive)) as opened:
        return {name: opened.read(name) for name in opened.namelist()}


def forged(archive, change=lambda manifest: None, **replaced):
    """With a checksum that fits, so that what is behind the checksum gets tested."""
    members = members_of(archive)
    manifest, record = json.loads(members["model.json"]), json.loads(members.pop("version.json"))
    change(manifest)
    members["model.json"] = json.dumps(manifest)
    members["weights.safetensors"] = replaced.pop("weights", members["weights.safetensors"])
    record |= {"sha256": hashlib.sha256(zipped(members)).hexdigest()} | replaced
    return zipped(members | {"version.json": json.dumps(record)})


def test_an_import_gives_the_same_rows_figures_and_etag(followed, elsewhere, chosen, archive):
    request = {"content": archive, "headers": {"Idempotency-Key": "once"}}
    response, again = (elsewhere.post("/v1/models/visitor/versions", **request) for _ in range(2))
    version, original = body(response, 201), body(followed.get(f"/v1/models/{chosen}"))
    assert (response.headers["location"], body(again, 201)) == ("/v1/models/visitor@1", version)
    assert version["lineage"].pop("imported")["exported_as"] == chosen
    assert original["lineage"].pop("imported") is None
    assert all(
        version[key] == original[key]
        for key in ("study", "lineage", "privacy", "warnings", "sha256")
    )

    query = "samples?n=500&seed=3&potential_outcomes.a.arm=drug"
    here, there = (
        followed.get(f"/v1/models/{chosen}/{query}"),
        elsewhere.get(f"/v1/models/visitor@1/{query}"),
    )
    assert here.raise_for_status().content == there.content
    cached = elsewhere.get(
        f"/v1/models/visitor@1/{query}", headers={"If-None-Match": here.headers["etag"]}
    )
    assert (cached.status_code, cached.content) == (304, b"")
    assert (
        followed.get(
            f"/v1/models/ward/{query}", headers={"If-None-Match": here.headers["etag"]}
        ).status_code
        == 200
    )
    assert elsewhere.effects("visitor") == followed.effects(chosen)


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_damaged_foreign_and_newer_archives_are_refused(elsewhere, archive, tmp_path):
    flipped = bytearray(archive)
    flipped[len(archive) // 2] ^= 1
    members = members_of(archive)
    plan = lambda manifest: manifest["fitted"]["fields"]["design"]["fields"]["plan"]["fields"]  # noqa: E731
    files = {
        "empty": b"",
        "a table": b"x,y\n1,2\n",
        "cut short": archive[:-200],
        "one bit": bytes(flipped),
        "another zip": zipped({"readme.txt": "hello"}),
        "compressed": zipped(members, zipfile.ZIP_DEFLATED),
        "edited": zipped(
            members | {"model.json": members["model.json"].replace(b"0.002", b"0.003")}
        ),
        "a pickle": forged(archive, weights=pickle.dumps(_Trap(tmp_path / "ran"))),
        "a foreign part": forged(
            archive, lambda manifest: manifest["fitted"].update(part="os.system")
        ),
        "a billion visits": forged(archive, lambda manifest: plan(manifest).update(visits=10**9)),
        "code in a margin": forged(
            archive,
            lambda m: m["derivation"]["changes"]["margin"]["status"].update(
                rate="__import__('os')"
            ),
        ),
        "no study": forged(archive, study=None),
    }
    for name, content in files.items():
        assert (
            problem(elsewhere.post("/v1/models/refused/versions", content=content), 422)["code"]
            == "invalid_archive"
        ), name
    newer = forged(archive, lambda manifest: manifest.update(format_version=FORMAT_VERSION + 1))
    assert (
        problem(elsewhere.post("/v1/models/refused/versions", content=newer), 422)["code"]
        == "newer_format"
    )
    assert not (tmp_path / "ran").exists()
    assert elsewhere.get("/v1/models/refused").status_code == 404
    assert elsewhere.post("/v1/models/control/versions", content=forged(archive)).status_code == 201


def test_a_fuzzed_manifest_is_refused_or_samples(elsewhere, archive):
    chance, statuses = random.Random(0), []

    def mutate(node):
        key = chance.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if node[key] and isinstance(node[key], dict | list) and chance.random() < 0.9:
            return mutate(node[key])
        node[key] = chance.choice([None, -1, 0, 7, 10**12, "x", [], {}, 1e308, True])
        return None

    for _ in range(40):
        response = elsewhere.post("/v1/models/fuzzed/versions", content=forged(archive, mutate))
        statuses.append(response.status_code)
        if response.status_code == 201:
            assert elsewhere.get("/v1/models/fuzzed/samples?n=5").status_code == 200
    assert set(statuses) == {201, 422}
