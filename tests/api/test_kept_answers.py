"""Margins and effects are worked out once, for every API process."""

import json

import pytest
from sqlalchemy import func, select

from cohortsmith.registry import answers
from cohortsmith.registry.registry import Registry
from cohortsmith.registry.schema import AnswerRow
from cohortsmith.settings import Settings
from cohortsmith.spec.queries import EffectsRequest, MarginsRequest
from tests.support import studies
from tests.support.server import Server, body, problem
from tests.support.shared_server import SERVE


@pytest.fixture
def registry(server):
    opened = Registry(Settings(**server.settings))
    yield opened
    opened.database.engine.dispose()


def fitted(api, name):
    return api.fit(studies.tiny(60), name, studies.TINY, training=studies.BRIEF)


def count(registry, name):
    with registry.database.read() as session:
        return session.scalar(select(func.count()).where(AnswerRow.name == name))


def test_an_answer_is_kept_for_its_own_question_and_goes_with_its_version(server, registry):
    api, ref = server.api, fitted(server.api, "kept")
    first = api.effects(ref)
    kept = registry.answers.get(registry.versions.get(ref), answers.question_of(EffectsRequest()))
    assert json.loads(kept)["entries"] == first == api.effects(ref)
    (row,) = api.get(f"/v1/models/{ref}/effects?format=ndjson").text.splitlines()
    assert json.loads(row)["estimate"] == first[0]["estimate"]
    assert count(registry, "kept") == 1

    assert api.effects(ref, level=0.5)[0]["interval"][0] > first[0]["interval"][0]
    assert len(api.margins(ref)) == 2
    problem(api.post(f"/v1/models/{ref}/effects", json={"outcomes": ["nothing"]}), 422)
    assert count(registry, "kept") == 3
    assert api.delete(f"/v1/models/{ref}").is_success
    assert count(registry, "kept") == 0


@pytest.mark.slow
def test_what_another_process_kept_is_served_and_the_oldest_make_room(server, registry):
    version = registry.versions.get(fitted(server.api, "crowded"))
    question, nothing = answers.question_of(MarginsRequest()), '{"entries": [], "warnings": []}'
    registry.answers.keep(version, question, nothing)
    assert server.api.margins(version.ref) == []
    for number in range(200):
        registry.answers.keep(version, str(number), nothing)
    assert count(registry, "crowded") == 200
    assert len(server.api.margins(version.ref)) == 2
    server.api.delete(f"/v1/models/{version.ref}")
    registry.answers.keep(version, question, nothing)
    assert count(registry, "crowded") == 0


def test_other_code_asks_another_question(monkeypatch):
    before = answers.question_of(EffectsRequest())
    monkeypatch.setattr(answers, "_code_digest", lambda: b"a later release")
    assert answers.question_of(EffectsRequest()) != before


@pytest.mark.slow
def test_the_default_contrast_is_ready_when_the_fit_is(tmp_path):
    with Server(tmp_path, command=SERVE, automatic_effects=True) as server:
        api, ref = server.api, fitted(server.api, "ready")
        ready = api.effects(ref)
        assert "cohortsmith_model_loads_total 0.0" in api.get("/metrics").text
        archive = api.get(f"/v1/models/{ref}/archive").content
        body(api.post("/v1/models/copy/versions", content=archive), 201)
        assert api.effects("copy@1") == ready
        dose = {"treatments": ["dose"], "outcomes": ["y"], "covariates": ["z1"]}
        ref = api.fit(studies.combination(100, 0), "dose", dose, training=studies.BRIEF)
        assert "no default contrast" in problem(api.get(f"/v1/models/{ref}/effects"), 422)["detail"]
