from tests.support.operating import events, versions_of
from tests.support.server import problem


def test_jobs_that_share_a_process_do_not_affect_each_other(guarded):
    started = events(guarded.first_worker, "attempt started", queue="fits")
    assert (len(started), len({line["pid"] for line in started})) == (3, 1)
    assert len({version["sha256"] for version in versions_of(guarded.api, "m")}) == 1


def test_readiness_names_the_queues_that_no_worker_serves(guarded):
    (fault,) = problem(guarded.api.get("/readyz"), 503)["errors"]
    assert fault["loc"] == ["workers"]
    assert "fits or short" in fault["msg"]
