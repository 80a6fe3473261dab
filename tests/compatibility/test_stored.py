"""This release opens what each release before it has stored."""

import json

import pytest

from tests.compatibility.answers import answer, assert_holds
from tests.compatibility.frozen import RELEASED, RELEASES
from tests.compatibility.stored import CHOSEN_ROWS, KEY, STUDY, unpack
from tests.support import studies
from tests.support.operating import bearer
from tests.support.server import Server, body, cohortsmith


@pytest.mark.parametrize("release", RELEASED)
@pytest.mark.slow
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
