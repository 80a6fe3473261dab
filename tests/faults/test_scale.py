"""Many fits at once, on two workers."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import studies
from tests.support.operating import events, logged, start_brief_fit, versions_of, worker_for
from tests.support.server import Server

pytestmark = pytest.mark.slow


def check_twenty_fits(apis, workers):
    dataset = apis[0].upload(studies.tiny())
    with ThreadPoolExecutor(20) as pool:
        jobs = list(
            pool.map(lambda k: start_brief_fit(apis[k % len(apis)], "x", dataset), range(20))
        )
    made = {apis[0].finish(job): job["id"] for job in jobs}
    assert set(made) == {f"x@{number}" for number in range(1, 21)}
    stored = {f"x@{v['version']}": v["lineage"]["job"] for v in versions_of(apis[-1], "x")}
    assert stored == made
    ran = [
        [
            line["job_id"]
            for line in events(worker, "attempt started")
            if line["job_id"] in made.values()
        ]
        for worker in workers
    ]
    assert all(ran), "both workers took part"
    assert Counter(ran[0] + ran[1]) == Counter(made.values())


def test_twenty_fits_of_one_name_on_sqlite(tmp_path):
    with (
        Server(tmp_path, "--no-worker") as server,
        worker_for(server) as one,
        worker_for(server, worker_concurrency=1) as other,
    ):
        for worker in (one, other):
            logged(worker, "worker ready")
        check_twenty_fits([server.api], [one, other])


def test_twenty_fits_of_one_name_through_two_apis_on_postgresql(cluster):
    workers = [cluster.worker, cluster.add_worker(worker_concurrency=2)]
    with cluster.add_api() as other:
        check_twenty_fits([cluster.api, other.api], workers)
