"""The audit, the log and the metrics say who did what, and hold nothing of the data."""

import json
import subprocess
import sys

from tests.support import studies
from tests.support.operating import bearer, events, key_id, logged, new_key
from tests.support.server import body, environment, problem


def test_the_audit_says_who_uploaded_fitted_sampled_and_deleted(guarded):
    api, key = guarded.api, new_key(guarded, "curator", "Ngozi's CI")

    def call(method, path, **request):
        return api.request(method, f"/v1/{path}", headers=bearer(key), **request)

    dataset = body(call("POST", "datasets", content=studies.tiny().to_csv(index=False)), 201)["id"]
    order = {"dataset": dataset, "model": "audited", "study": studies.TINY}
    job = body(call("POST", "fits", json=order), 202)["id"]
    call("POST", f"jobs/{job}/cancel")
    seed = int(call("GET", "models/m/samples?n=7").headers["x-seed"])
    call("DELETE", f"datasets/{dataset}")

    first = body(api.get("/v1/audit", params={"key": key_id(key), "limit": 3}))
    rest = body(api.get("/v1/audit", params={"key": key_id(key), "cursor": first["next"]}))
    entries = (first["items"] + rest["items"])[::-1]
    assert [(e["action"], e["request"], e["status"], e["target"]) for e in entries] == [
        ("upload", "POST /v1/datasets", 201, dataset),
        ("fit", "POST /v1/fits", 202, job),
        ("cancel", f"POST /v1/jobs/{job}/cancel", 200, None),
        ("sample", "GET /v1/models/m/samples", 200, "m@3"),
        ("delete_dataset", f"DELETE /v1/datasets/{dataset}", 204, None),
    ]
    assert {(e["key_name"], e["role"]) for e in entries} == {("Ngozi's CI", "curator")}
    assert entries[3]["details"] == {"n": 7, "offset": 0, "seed": seed}
    (made,) = body(api.get("/v1/audit", params={"target": key_id(key)}))["items"]
    assert made["action"] == "create_key"


def test_a_refused_attempt_is_audited_with_its_path_escaped(guarded):
    api, reader = guarded.api, guarded.keys["reader"]
    problem(api.delete("/v1/models/m%0A%00@1", headers=bearer(reader)), 403)
    (entry,) = body(api.get("/v1/audit?action=delete_version&limit=1"))["items"]
    assert (entry["key"], entry["status"]) == (key_id(reader), 403)
    assert entry["request"] == "DELETE /v1/models/m%0A%00@1"


def test_one_id_follows_a_request_from_the_api_to_the_worker(guarded):
    job = body(guarded.api.get("/v1/models/m@1"))["lineage"]["job"]
    request_id = logged(guarded, "job queued", job_id=job)["request_id"]
    line = logged(guarded, "request", request_id=request_id)
    assert (line["route"], line["status"]) == ("/v1/fits", 202)
    assert line["key"] == key_id(guarded.keys["curator"])
    ended = logged(guarded.first_worker, "attempt ended", request_id=request_id, job_id=job)
    assert (ended["attempt"], ended["state"]) == (1, "succeeded")


def test_a_plain_request_id_is_kept_and_any_other_replaced(guarded):
    def answered(given):
        return guarded.api.get("/v1/models", headers={"X-Request-Id": given}).headers[
            "x-request-id"
        ]

    assert answered("proxy-17.a") == "proxy-17.a"
    assert answered('"}{ forged').startswith("req_")
    assert answered(guarded.keys["curator"]).startswith("req_")


def test_no_value_or_key_reaches_the_log_the_metrics_or_the_audit(guarded):
    api, value = guarded.api, "Wexford"
    dataset = api.upload(studies.tiny().assign(town=value), name=f"{value}.csv")
    study = studies.TINY | {"where": f"town == '{value}' and"}
    responses = [
        api.post("/v1/fits", json={"dataset": dataset["id"], "model": "v", "study": study}),
        api.get("/v1/models/m/samples", params={"given": f"z == '{value}'"}),
        api.get("/v1/models/m/samples", params={"do.x": value}),
        api.get("/v1/models", headers=bearer(value)),
        api.get(f"/v1/{value}"),
    ]
    assert [response.status_code for response in responses] == [422, 422, 422, 401, 404]
    logged(guarded, "request", request_id=responses[-1].headers["x-request-id"])
    records = [guarded.output, guarded.first_worker.output]
    records += [api.get(path).text for path in ("/metrics", "/v1/audit?limit=1000")]
    for secret in (value, *guarded.keys.values()):
        assert not [text for text in records if secret in text]
    assert not events(guarded, level="error")


def test_a_crash_is_logged_with_its_stack_and_without_its_message():
    script = (
        "import warnings\n"
        "from cohortsmith.logs import configure_logging, Settings\n"
        "configure_logging(Settings())\n"
        "def parse(cell): warnings.warn(cell); float(cell)\n"
        "try: parse('Wexford')\n"
        "except ValueError as error: raise KeyError('Wexford') from error"
    )
    command = [sys.executable, "-c", script]
    output = subprocess.run(command, env=environment(), capture_output=True, text=True).stderr
    warning, crash = map(json.loads, output.splitlines())
    assert (warning["event"], crash["error"]) == ("UserWarning", "KeyError")
    assert {"ValueError", "<string>:4 in parse"} <= set(crash["frames"])
    assert "Wexford" not in output


def test_deleting_a_dataset_removes_its_bytes_from_the_data_folder(guarded):
    value = b"Quixotic-Ward-9"

    def holders():
        files = [path for path in (guarded.folder / "data").rglob("*") if path.is_file()]
        return {path.suffix for path in files if value in path.read_bytes()}

    before = guarded.blobs("datasets")
    dataset = guarded.api.upload(studies.tiny().assign(ward=[value.decode(), "other"] * 15))
    assert holders() & {".db", ".db-wal"}, "its levels are in the registry"
    assert len(guarded.blobs("datasets")) == len(before) + 1
    assert guarded.api.delete(f"/v1/datasets/{dataset['id']}").status_code == 204
    assert holders() == set()
    assert guarded.blobs("datasets") == before
