"""Stores an installation of this release: python -m tests.compatibility.stored

It rewrites only this release's folder. Those of earlier releases are never touched again.
"""

import hashlib
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from cohortsmith import __version__
from tests.support import courses, studies
from tests.support.deriving import derive
from tests.support.operating import bearer, new_key
from tests.support.private import between, levels
from tests.support.server import Server, body, wait_until

RELEASES = Path(__file__).with_name("releases")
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


def unpack(release, folder):
    """Makes the data folder that a `Server` in `folder` will open."""
    shutil.copytree(release / "blobs", folder / "data" / "blobs")
    with closing(sqlite3.connect(folder / "data" / "registry.db")) as database:
        database.executescript((release / "registry.sql").read_text())


def answer(api, path):
    response = api.get(path)
    assert response.status_code == 200, (path, response.text)
    if "ndjson" in response.headers["content-type"]:
        return [json.loads(line) for line in response.text.splitlines()]
    return response.json()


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


def _store(release):
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with Server(folder) as server:
            server.api.headers.update(bearer(new_key(server, "curator", "fixture")))
            paths = _populate(server.api)
            archive = server.api.get("/v1/models/chosen@1/archive").raise_for_status().content
            with closing(sqlite3.connect(folder / "data" / "registry.db")) as database:
                dump = sqlite3.connect(":memory:")
                database.backup(dump)
            answers = {path: answer(server.api, path) for path in paths}
        shutil.rmtree(release, ignore_errors=True)
        shutil.copytree(folder / "data" / "blobs", release / "blobs")
    with closing(dump):
        dump.execute("UPDATE api_keys SET sha256 = ?", [hashlib.sha256(KEY.encode()).hexdigest()])
        dump.execute("DELETE FROM workers")
        (release / "registry.sql").write_text("\n".join(dump.iterdump()) + "\n")
    (release / "archive.zip").write_bytes(archive)
    (release / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")


if __name__ == "__main__":
    _store(RELEASES / __version__)
