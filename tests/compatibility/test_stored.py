"""This release opens what each release before it has stored."""

import json

import pytest

from cohortsmith import __version__
from tests.compatibility.stored import CHOSEN_ROWS, KEY, RELEASES, STUDY, answer, unpack
from tests.support import studies
from tests.support.operating import bearer
from tests.support.server import Server, body, cohortsmith


def assert_holds(now, then, where):
    """Fields may have been added. Numbers may differ as float32 does between processors."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert name in now, f"{where}.{name}"
            assert_holds(now[name], value, f"{where}.{name}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for position, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where}[{position}]")
    else:
        assert now == (pytest.approx(then, 1e-4, 1e-4) if isinstance(then, float) else then), where


@pytest.mark.parametrize("release", sorted({__version__, *(p.name for p in RELEASES.glob("*"))}))
def test_a_stored_installation_opens_whole(release, tmp_path):
    unpack(RELEASES / release, tmp_path)
    answers = json.loads((RELEASES / release / "answers.json").read_text())
    with Server(tmp_path) as server:
        api = server.api
        assert api.get("/v1/models").status_code == 401
        api.headers.update(bearer(KEY))
        for path, then in answers.items():
            assert_holds(answer(api, path), then, path)
        assert cohortsmith("verify", **server.settings).returncode == 0
        archive = (RELEASES / release / "archive.zip").read_bytes()
        body(api.post("/v1/models/imported/versions", content=archive), 201)
        rows = answer(api, CHOSEN_ROWS.replace("chosen", "imported"))
        assert_holds(rows, answers[CHOSEN_ROWS], "the archive")
        dataset = body(api.get("/v1/datasets"))["items"][-1]
        refitted = api.finish(api.start_fit(dataset, "trial", STUDY, training=studies.BRIEF))
        assert refitted == "trial@3", "the number of a deleted version is not used again"
