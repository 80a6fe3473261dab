"""Datasets and ledgers that release 0.1.0 stored, without cells as written or fingerprints."""

import polars as pl
import pytest
from sqlalchemy import text

from tests.compatibility.frozen import RELEASES
from tests.compatibility.stored import KEY, PRIVACY, STUDY, unpack
from tests.privacy_service.support import ask_fit, budget, fresh_rows, set_budget
from tests.support.files import stored, warned
from tests.support.in_process import InProcess
from tests.support.operating import bearer, registry_of
from tests.support.server import body, problem


@pytest.fixture
def upgraded(tmp_path):
    unpack(RELEASES / "0.1.0", tmp_path)
    with InProcess(tmp_path) as server:
        server.api.headers.update(bearer(KEY))
        yield server


def as_stored_by_0_1(server):
    with registry_of(server) as registry, registry.database.write() as session:
        session.execute(
            text("UPDATE datasets SET cells_blob = NULL, reading = NULL, digest = NULL")
        )
        for table in ("fingerprints", "ledger_files"):
            session.execute(text(f"DELETE FROM {table}"))


def test_an_old_dataset_must_be_uploaded_again_and_keeps_its_ledger(upgraded):
    api = upgraded.api
    old = body(api.get("/v1/datasets"))["items"][-1]
    rows = stored(upgraded, old)
    order = {"dataset": old["id"], "model": "again", "study": STUDY, "privacy": PRIVACY}
    for refused in (
        api.post("/v1/fits", json=order),
        api.post("/v1/models/trial@1/derive", json={"privacy": PRIVACY}),
    ):
        assert problem(refused, 422)["code"] == "upload_again"
    before = budget(api, old)
    assert (before["epsilon"], len(before["charges"])) == (9, 2)
    assert api.delete(f"/v1/datasets/{old['id']}").status_code == 204

    again = api.upload(rows.sort(pl.col("y")).write_csv())
    assert old["id"] in warned(again)["same_table"]
    assert budget(api, again).items() >= {k: before[k] for k in ("epsilon", "charges")}.items()
    body(api.post("/v1/fits", json=order | {"dataset": again["id"]}), 202)


@pytest.mark.slow
def test_old_saves_of_one_table_are_joined_and_parquet_needs_no_new_upload(upgraded):
    api, rows = upgraded.api, fresh_rows()
    typed, as_text = api.upload(rows.to_parquet()), api.upload(rows)
    as_stored_by_0_1(upgraded)
    set_budget(api, as_text, 1)
    body(ask_fit(api, typed), 202)
    assert problem(ask_fit(api, typed), 409)["code"] == "budget_exceeded"
    assert len(budget(api, as_text)["charges"]) == 1
