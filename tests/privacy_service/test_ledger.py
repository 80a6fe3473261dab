"""The budget, on SQLite and on PostgreSQL. No worker runs unless a test starts one."""

import gzip
import secrets
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sqlalchemy import text

from tests.faults.test_backup import run_documented
from tests.privacy_service.support import DELTA, ask_fit, budget, fresh_rows, set_budget
from tests.support import studies
from tests.support.files import warned
from tests.support.in_process import InProcess
from tests.support.operating import events, process_of, registry_of, versions_of, worker_for
from tests.support.server import Server, body, cohortsmith, problem
from tests.support.services import new_database

MOST_QUEUED = 12


@pytest.fixture(
    scope="module", params=[pytest.param("sqlite", marks=pytest.mark.slow), "postgresql"]
)
def idle(request, tmp_path_factory):
    settings = {"max_queued_jobs": MOST_QUEUED}
    if request.param == "postgresql":
        settings["database_url"] = new_database(request.getfixturevalue("postgres"))
    with Server(tmp_path_factory.mktemp("ledger"), "--no-worker", **settings) as server:
        yield server


@pytest.fixture
def api(idle):
    yield idle.api
    for job in body(idle.api.get("/v1/jobs?state=queued"))["items"]:
        cancel(idle.api, job)


@pytest.fixture
def dataset(api):
    return api.upload(fresh_rows())


def cancel(api, job):
    body(api.post(f"/v1/jobs/{job['id']}/cancel"))


def renumber(server, old, new):
    with registry_of(server) as registry, registry.database.write() as session:
        session.execute(text(f"UPDATE charges SET attempt = {new} WHERE attempt = {old}"))


def at_once(count, ask):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda _: ask(), range(count)))


def as_epsilon(rho, delta=DELTA):
    """Canonne, Kamath and Steinke's conversion from zCDP, over a grid of orders."""
    order = 1 + np.geomspace(1e-2, 1e4, 20_000)
    return (order * rho - np.log(delta * order) / (order - 1) + np.log1p(-1 / order)).min()


def test_releases_compose_in_zcdp_and_are_recorded_without_a_budget(api, dataset):
    assert budget(api, dataset).items() >= {"epsilon": None, "spent": 0, "charges": []}.items()
    api.start_fit(dataset, "ordinary", studies.TINY)
    first = body(ask_fit(api, dataset), 202)
    alone = budget(api, dataset)
    assert (alone["spent"], alone["spent_delta"]) == (pytest.approx(1), DELTA)
    second = body(ask_fit(api, dataset, 2, delta=1e-5), 202)

    both = budget(api, dataset)
    assert [charge["job"] for charge in both["charges"]] == [second["id"], first["id"]]
    for charge in both["charges"]:
        assert as_epsilon(charge["rho"], charge["delta"]) == pytest.approx(charge["epsilon"], 1e-4)
    rho = sum(charge["rho"] for charge in both["charges"])
    assert both["spent"] == pytest.approx(as_epsilon(rho), 1e-4)
    assert both["remaining"] is None
    assert set_budget(api, dataset, 5, 1e-9)["spent"] == pytest.approx(as_epsilon(rho, 1e-9), 1e-4)


@pytest.mark.parametrize("whole", [0.1, 1, 7.3])
def test_the_whole_budget_can_be_spent_and_then_nothing(api, dataset, whole):
    assert set_budget(api, dataset, whole)["remaining"] == whole
    problem(ask_fit(api, dataset, whole * 1.0001), 409)
    body(ask_fit(api, dataset, whole), 202)
    after = budget(api, dataset)
    assert (after["remaining"], after["warnings"]) == (0, [])
    assert whole * 0.9999 < after["spent"] <= whole
    refused = problem(ask_fit(api, dataset, 0.001), 409)
    assert refused["code"] == "budget_exceeded"
    assert budget(api, dataset) == after


def test_what_is_said_to_remain_is_what_can_be_spent(api, dataset):
    set_budget(api, dataset, 2)
    body(ask_fit(api, dataset, 1.3), 202)
    remaining = budget(api, dataset)["remaining"]
    assert f"{remaining} left" in problem(ask_fit(api, dataset, remaining * 1.0001), 409)["detail"]
    body(ask_fit(api, dataset, remaining), 202)


def test_of_concurrent_requests_exactly_those_that_fit_are_queued(api):
    rows = fresh_rows()
    uploads = [api.upload(rows) for _ in range(10)]
    set_budget(api, uploads[0], 2)  # three releases at 1 come to 1.81, and four to 2.11
    waiting = iter(uploads)
    answers = at_once(10, lambda: ask_fit(api, next(waiting)))
    assert sorted(answer.status_code for answer in answers) == [202] * 3 + [409] * 7
    accepted = {answer.json()["id"] for answer in answers if answer.is_success}
    assert {charge["job"] for charge in budget(api, uploads[-1])["charges"]} == accepted
    assert {job["id"] for job in body(api.get("/v1/jobs?state=queued"))["items"]} == accepted


def test_a_repeat_is_charged_once_even_if_it_used_up_the_budget(api, dataset):
    set_budget(api, dataset, 1)
    key = secrets.token_hex(8)
    answers = [*at_once(8, lambda: ask_fit(api, dataset, key=key)), ask_fit(api, dataset, key=key)]
    (job,) = {body(answer, 202)["id"] for answer in answers}
    assert [charge["job"] for charge in budget(api, dataset)["charges"]] == [job]
    assert problem(ask_fit(api, dataset, 0.5, key=key), 409)["code"] == "idempotency_key_reused"


def test_refused_requests_spend_nothing(api, dataset):
    for fault in ({"epsilon": 0}, {"delta": 1}, {"domain": {}}, {"generator": "other"}):
        problem(ask_fit(api, dataset, **fault), 422)
    for _ in range(MOST_QUEUED):
        api.start_fit(dataset, "waiting", studies.TINY)
    problem(ask_fit(api, dataset), 429)
    assert budget(api, dataset)["charges"] == []


def test_the_ledger_outlives_cancellation_and_deletion(api):
    first = api.upload(rows := fresh_rows())
    set_budget(api, first, 1.2)
    cancel(api, body(ask_fit(api, first), 202))
    assert api.delete(f"/v1/datasets/{first['id']}").status_code == 204
    problem(api.get(f"/v1/datasets/{first['id']}/budget"), 404)

    again = api.upload(rows, name="renamed", missing="-99")
    (charge,) = budget(api, again)["charges"]
    assert (charge["dataset"], charge["state"]) == (first["id"], "cancelled")
    problem(ask_fit(api, again), 409)
    body(ask_fit(api, api.upload(fresh_rows())), 202)


def spent_upload(api):
    """With an id, and a budget that is used up."""
    rows = fresh_rows(200).drop(columns="unused").rename_axis("id").reset_index()
    dataset = api.upload(rows)
    set_budget(api, dataset, 1)
    body(ask_fit(api, dataset), 202)
    return rows, dataset


def test_a_table_saved_again_has_the_same_ledger_even_after_a_deletion(api):
    rows, first = spent_upload(api)
    cancel(api, {"id": budget(api, first)["charges"][0]["job"]})
    assert api.delete(f"/v1/datasets/{first['id']}").status_code == 204
    saves = [
        gzip.compress(rows.to_csv(index=False).encode()),
        rows.sort_values("y"),
        rows.to_csv(index=False, lineterminator="\r\n"),
        rows[rows.columns[::-1]].to_parquet(),
        rows.assign(more=1),
    ]
    for content in saves:
        again = api.upload(content)
        assert "same_table" in warned(again)
        assert problem(ask_fit(api, again, 8), 409)["code"] == "budget_exceeded"
    assert len(budget(api, again)["shared_with"]) == len(saves) - 1
    set_budget(api, again, 9)
    assert budget(api, api.upload(rows))["epsilon"] == 9


def test_an_overlap_is_warned_of_and_same_people_as_joins_the_ledgers(api):
    rows, first = spent_upload(api)
    later = api.upload(rows[20:].assign(more=1))
    assert first["id"] in warned(later)["overlaps_dataset"]
    assert budget(api, later)["charges"] == []
    assert warned(api.upload(studies.tiny(200, seed=77).rename_axis("id").reset_index())) == {}
    set_budget(api, later, 5)
    body(ask_fit(api, later, 2), 202)

    joined = api.upload(rows[20:].assign(more=1), same_people_as=first["id"])
    assert warned(joined) == {}
    for dataset in (first, later, joined):
        ledger = budget(api, dataset)
        assert (ledger["epsilon"], [c["epsilon"] for c in ledger["charges"]]) == (1, [2, 1])
        problem(ask_fit(api, dataset, 0.01), 409)
    for unknown in ("ds_0", "a\x00b"):
        refused = api.post("/v1/datasets", content="a,b\n1,2\n", params={"same_people_as": unknown})
        assert problem(refused, 404)["code"] == "dataset_not_found"


def test_saves_that_arrive_together_have_one_ledger(api):
    rows = fresh_rows()
    orders = iter(range(4))
    uploads = at_once(4, lambda: api.upload(rows.sample(frac=1, random_state=next(orders))))
    assert [len(budget(api, each)["shared_with"]) for each in uploads] == [3] * 4


def test_a_budget_below_what_is_spent_stops_releases_and_says_so(api, dataset):
    body(ask_fit(api, dataset), 202)
    lowered = set_budget(api, dataset, 0.5)
    assert (lowered["spent"], lowered["remaining"]) == (pytest.approx(1), 0)
    assert [warning["code"] for warning in lowered["warnings"]] == ["budget_overspent"]
    problem(ask_fit(api, dataset, 0.01), 409)
    assert set_budget(api, dataset, 1, 1e-9)["warnings"], "a smaller delta is a smaller budget"
    assert not set_budget(api, dataset, 2)["warnings"]
    body(ask_fit(api, dataset), 202)


def test_a_bad_budget_is_refused_with_every_fault(api, dataset):
    route = f"/v1/datasets/{dataset['id']}/budget"
    for limit in ("{}", '{"epsilon": 0, "delta": 1}', '{"epsilon": NaN, "delta": "1e-6"}'):
        faults = problem(api.put(route, content=limit), 422)["errors"]
        assert [fault["loc"][-1] for fault in faults] == ["epsilon", "delta"]
    assert budget(api, dataset)["epsilon"] is None
    problem(api.put("/v1/datasets/ds_0/budget", json={"epsilon": 1, "delta": DELTA}), 404)


def test_the_audit_and_the_log_hold_budgets_and_charges(idle, api, dataset):
    set_budget(api, dataset, 3)
    queued = ask_fit(api, dataset, 0.5)
    problem(ask_fit(api, dataset, 3), 409)
    refused, charged, _, limited = body(api.get("/v1/audit?limit=4"))["items"]
    assert (refused["action"], refused["status"]) == ("fit", 409)
    assert (limited["action"], limited["details"]) == ("set_budget", {"epsilon": 3, "delta": DELTA})
    assert (charged["action"], charged["target"]) == ("charge", queued.json()["id"])
    assert charged["request_id"] == queued.headers["x-request-id"]
    (line,) = events(idle, "budget charged", job_id=charged["target"])
    assert line["rho"] == charged["details"]["rho"] == budget(api, dataset)["spent_rho"]


@pytest.mark.slow
def test_each_attempt_is_charged_or_does_not_run(idle, api):
    roomy, tight = api.upload(fresh_rows()), api.upload(fresh_rows())
    set_budget(api, tight, 1.2)
    jobs = [body(ask_fit(api, d, model=n), 202) for d, n in ((roomy, "roomy"), (tight, "tight"))]
    with worker_for(idle, worker_concurrency=1) as worker:
        for job in jobs:
            process_of(worker, job).kill()
        assert api.finish(jobs[0]) == "roomy@1"
        failed = api.job(jobs[1], wait=170)

    twice = budget(api, roomy)
    assert [(c["attempt"], c["model"]) for c in twice["charges"]] == [(2, "roomy@1"), (1, None)]
    assert twice["spent_rho"] == 2 * budget(api, tight)["spent_rho"]
    assert (failed["state"], failed["error"]["code"]) == ("failed", "budget_exceeded")
    assert "Attempt 2" in failed["error"]["detail"]
    assert versions_of(api, "tight") == []

    assert cohortsmith("verify", **idle.settings).returncode == 0
    renumber(idle, 2, 9)
    damaged = cohortsmith("verify", **idle.settings)
    renumber(idle, 9, 2)
    assert damaged.returncode == 1
    assert damaged.stdout == f"{jobs[0]['id']} has no charge for attempt 2\n"


@pytest.mark.slow
def test_the_documented_backup_holds_the_ledger(idle, api, dataset, tmp_path, request):
    set_budget(api, dataset, 1)
    body(ask_fit(api, dataset), 202)
    kind, settings = "SQLite", {"data_dir": tmp_path / "data"}
    if "database_url" in idle.settings:
        kind = "PostgreSQL"
        settings["database_url"] = new_database(request.getfixturevalue("postgres"))
    run_documented(f"Back up {kind}", tmp_path, idle.settings)
    run_documented(f"Restore {kind}", tmp_path, settings)
    with InProcess(tmp_path, **settings) as restored:
        assert budget(restored.api, dataset) == budget(api, dataset)
        problem(ask_fit(restored.api, dataset), 409)
