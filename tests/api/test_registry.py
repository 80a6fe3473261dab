"""Datasets, versions and aliases, on both databases."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import studies
from tests.support.server import body, problem


def walk(api, path):
    page = body(api.get(path, params={"limit": 2}))
    items = page["items"]
    while page["next"]:
        page = body(api.get(path, params={"limit": 2, "cursor": page["next"]}))
        items += page["items"]
    return items


def test_versions_and_aliases(server):
    api = server.api
    dataset = api.upload(studies.tiny())
    jobs = [
        api.start_fit(dataset, "line", studies.TINY, seed=k, training=studies.BRIEF) for k in (0, 1)
    ]
    assert sorted(map(api.finish, jobs)) == ["line@1", "line@2"]
    first, second = (body(api.get(f"/v1/models/line@{k}")) for k in (1, 2))
    assert first["sha256"] != second["sha256"]
    assert first["lineage"]["dataset_sha256"] == dataset["sha256"]
    assert body(api.get("/v1/models/line")) == second

    for number in (1, 2):
        body(api.put("/v1/models/line/aliases/prod", json={"version": number}))
        assert api.get("/v1/models/line@prod/samples").headers["x-model"] == f"line@{number}"
    assert {"name": "line", "version": 2, "aliases": {"prod": 2}} in walk(api, "/v1/models")
    assert [v["aliases"] for v in walk(api, "/v1/models/line/versions")] == [["prod"], []]
    problem(api.put("/v1/models/line/aliases/prod", json={"version": 9}), 404)
    problem(api.put("/v1/models/line/aliases/7", json={"version": 1}), 422)
    problem(api.delete("/v1/models/line"), 422)
    assert "'prod'" in problem(api.delete("/v1/models/line@2"), 409)["detail"]

    stored = len(server.blobs("models"))
    assert api.delete("/v1/models/line/aliases/prod").status_code == 204
    assert api.delete("/v1/models/line@2").status_code == 204
    assert len(server.blobs("models")) == stored - 1
    problem(api.get("/v1/models/line@2/samples"), 404)
    assert (
        api.finish(api.start_fit(dataset, "line", studies.TINY, training=studies.BRIEF)) == "line@3"
    )

    assert api.delete(f"/v1/datasets/{dataset['id']}").status_code == 204
    assert not [blob for blob in server.blobs("datasets") if dataset["id"] in blob.name]
    problem(api.get(f"/v1/datasets/{dataset['id']}"), 404)
    assert len(api.rows("line@3")) == 1000


def test_datasets_are_described_and_paged_newest_first(server):
    content = b"age,sex\n25,F\n30,M\n,F\n74,M\n"
    made = [server.api.upload(content, name=f"d{k}\x00") for k in range(3)]
    assert walk(server.api, "/v1/datasets")[:3] == made[::-1]
    assert body(server.api.get(f"/v1/datasets/{made[0]['id']}")) == made[0]
    assert made[0]["sha256"] == hashlib.sha256(content).hexdigest()
    age, sex = made[0]["columns"]
    assert (
        age.items() >= {"type": "integer", "missing": 1, "min": 25, "max": 74, "mean": 43}.items()
    )
    assert sex.items() >= {"type": "binary", "missing": 0, "levels": ["F", "M"]}.items()


def test_a_retried_request_creates_one_thing(server):
    api, key = server.api, {"Idempotency-Key": "once"}
    content, stored = studies.tiny().to_csv(index=False), len(server.blobs("datasets"))

    def repeated(path, status, **request):
        with ThreadPoolExecutor(4) as pool:
            answers = pool.map(
                lambda _: body(api.post(path, headers=key, **request), status), range(4)
            )
            (id,) = {answer["id"] for answer in answers}
        return id

    order = {
        "dataset": repeated("/v1/datasets", 201, content=content),
        "model": "once",
        "study": studies.TINY,
    }
    assert len(server.blobs("datasets")) == stored + 1
    assert api.finish({"id": repeated("/v1/fits", 202, json=order)}) == "once@1"
    reused = problem(api.post("/v1/fits", headers=key, json=order | {"seed": 1}), 409)
    assert reused["code"] == "idempotency_key_reused"


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/v1/models/none", 404),
        ("/v1/models/a%00b@c", 404),
        ("/v1/models/a@99999999999999999999", 404),
        ("/v1/models/none/versions", 404),
        ("/v1/datasets/%00", 404),
        ("/v1/jobs/none/events", 404),
        ("/v1/jobs?cursor=';--", 422),
        ("/v1/models?cursor=%00", 422),
        ("/v1/datasets?limt=1", 422),
        ("/v1/fits", 405),
        ("/v2", 404),
    ],
)
def test_odd_paths_are_problems(server, path, status):
    problem(server.api.get(path), status)
