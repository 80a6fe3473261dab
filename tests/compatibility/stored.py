"""Stores this release's installations: python -m tests.compatibility.stored

One has a registry's history: aliases, deletions, a budget and the audit. The other, in
`catalogue/`, has a version of every kind.
"""

import hashlib
import io
import json
import shutil
import sqlite3
import tarfile
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.compatibility import catalogue
from tests.compatibility.answers import answer
from tests.compatibility.frozen import THIS_RELEASE, refuse_to_overwrite
from tests.support import courses, studies
from tests.support.deriving import derive
from tests.support.operating import bearer, new_key
from tests.support.private import between, levels
from tests.support.server import Server, body, wait_until

KEY = "opens-only-the-stored-fixture"
CHOSEN_ROWS = "/v1/models/chosen@1/samples?n=10&seed=1&format=ndjson"
STUDY = {
    "treatments": ["x"],
    "outcomes": ["y", "cured"],
    "covariates": ["z", "sex", "weight"],
    "modifiers": ["sex"],
}
PRIVACY = {
    "epsilon": 4,
    "delta": 1e-6,
    "domain": {
        "x": levels(0, 1),
        "y": between(-10, 10),
        "cured": levels("no", "yes"),
        "z": between(-5, 5),
        "sex": levels("M", "F"),
        "weight": between(30, 150, decimals=1, nullable=True),
    },
}


def unpack(fixture, folder):
    """Makes the data folder that a `Server` in `folder` will open."""
    if (fixture / "blobs").exists():
        shutil.copytree(fixture / "blobs", folder / "data" / "blobs")
    else:
        with tarfile.open(fixture / "files.tar.xz") as files:
            for member in files:
                (path := folder / member.name).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(files.extractfile(member).read())
    with closing(sqlite3.connect(folder / "data" / "registry.db")) as database:
        database.executescript((fixture / "registry.sql").read_text())


def _simulated_trial(n=120):
    random, rows = np.random.default_rng(1), studies.tiny(n)
    return rows.assign(
        y=rows.y + random.normal(0, 0.01, n),
        sex=random.choice(["F", "M"], n),
        weight=np.where(random.random(n) < 0.1, np.nan, random.normal(70, 9, n)),
        cured=np.where(rows.y + random.normal(size=n) > 0.5, "yes", "no"),
    )


def _populate(api):
    """Returns the paths whose answers must last."""
    dataset = api.upload(_simulated_trial(), name="simulated.csv")
    for _ in range(2):
        api.finish(api.start_fit(dataset, "trial", STUDY, training=studies.BRIEF))
    body(api.put("/v1/models/trial/aliases/stable", json={"version": 1}))
    margin = {"status": {"measure": "hazard_ratio", "value": 0.8}}
    followed = api.fit(courses.ward(100, seed=1), "ward", courses.WARD, training=studies.BRIEF)
    derive(api, followed, "chosen", margin=margin, dependence={"correlations": {"age": 0.2}})
    body(api.put(f"/v1/datasets/{dataset['id']}/budget", json={"epsilon": 9, "delta": 1e-6}))
    api.finish(api.start_fit(dataset, "private", STUDY, privacy=PRIVACY))
    derive(api, "trial@1", "partly", privacy=PRIVACY | {"generator": "tree"})
    wait_until(
        lambda: all(job["finished_at"] for job in body(api.get("/v1/jobs"))["items"]), "every job"
    )
    for ref in ("trial@2", followed):
        assert api.delete(f"/v1/models/{ref}").status_code == 204
    return [
        "/v1/audit",  # first, since sampling adds to it
        "/v1/datasets",
        "/v1/jobs",
        "/v1/models",
        "/v1/models/trial/versions",
        "/v1/models/trial@stable/effects",
        "/v1/models/trial@1/samples?n=20&seed=1&format=ndjson",
        "/v1/models/trial@1/samples?n=5&seed=2&format=ndjson&do.x=1&offset=9000",
        "/v1/models/chosen@1/effects",
        CHOSEN_ROWS,
        f"/v1/datasets/{dataset['id']}/budget",
        *(
            f"/v1/models/{name}@1{path}"
            for name in ("private", "partly")
            for path in ("", "/effects", "/samples?n=5&seed=1&format=ndjson")
        ),
    ]


@contextmanager
def _new_installation():
    with TemporaryDirectory() as scratch, Server(Path(scratch)) as server:
        server.api.headers.update(bearer(new_key(server, "curator", "fixture")))
        yield server


def _dump(server):
    with (
        closing(sqlite3.connect(server.folder / "data" / "registry.db")) as database,
        closing(sqlite3.connect(":memory:")) as dump,
    ):
        database.backup(dump)
        dump.execute("UPDATE api_keys SET sha256 = ?", [hashlib.sha256(KEY.encode()).hexdigest()])
        dump.execute("DELETE FROM workers")
        return "\n".join(dump.iterdump()) + "\n"


def _archive(api, name):
    return api.get(f"/v1/models/{name}@1/archive").raise_for_status().content


def store_history(release):
    refuse_to_overwrite(
        *(release / name for name in ("blobs", "registry.sql", "archive.zip", "answers.json"))
    )
    with _new_installation() as server:
        paths = _populate(server.api)
        archive, dump = _archive(server.api, "chosen"), _dump(server)
        answers = {path: answer(server.api, path) for path in paths}
        shutil.copytree(server.folder / "data" / "blobs", release / "blobs")
    (release / "registry.sql").write_text(dump)
    (release / "archive.zip").write_bytes(archive)
    (release / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")


def store_catalogue(release):
    refuse_to_overwrite(fixture := release / "catalogue")
    with _new_installation() as server:
        api, folder = server.api, server.folder
        cases, dump = catalogue.populate(api), _dump(server)
        answers = {case: {path: answer(api, path) for path in cases[case]} for case in cases}
        files = {str(blob.relative_to(folder)): blob.read_bytes() for blob in server.blobs("*")}
        for model in body(api.get("/v1/models"))["items"]:
            files[f"archives/{model['name']}.zip"] = _archive(api, model["name"])
    fixture.mkdir(parents=True)
    (fixture / "registry.sql").write_text(dump)
    (fixture / "answers.json").write_text(json.dumps(answers, separators=(",", ":")) + "\n")
    # Derived versions and archives repeat their fit's weights, which one xz stream holds once.
    with tarfile.open(fixture / "files.tar.xz", "w:xz", preset=9) as packed:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            packed.addfile(member, io.BytesIO(content))


if __name__ == "__main__":
    store_history(THIS_RELEASE)
    store_catalogue(THIS_RELEASE)
