import os

import pandas as pd
import pytest

from tests.support import courses, studies
from tests.support.server import SHARED_DATA, Server, body
from tests.support.services import new_database, postgres_server, redis_server, redis_url
from tests.support.shared_server import SERVE

PRE_ANM = {"margin_form": "pre_anm"}


def _lacks_its_data(item):
    return item.get_closest_marker("shared_data") and not SHARED_DATA.is_dir()


def _group(item):
    """Two processes share the tests, in groups such that no costly fixture is made twice."""
    fixtures = set(item.fixturenames)
    if "server" in fixtures:
        fixtures.add(item.callspec.params["server"])
    if {"fitted", "followed", "nhefs"} & fixtures:
        return "fitted"
    if "scaled_out" in fixtures:
        return "scaled_out"
    # Too many slow tests use this server for one process to run them all.
    if "embedded" in fixtures and not item.get_closest_marker("slow"):
        return "embedded"
    return item.path.parent.name


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group(item)))
        if _lacks_its_data(item):
            item.add_marker(pytest.mark.skip(reason=f"the public trials are not in {SHARED_DATA}"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """CI can install a missing program, but has no way to get the shared data."""
    report = yield
    if report.skipped and os.environ.get("COHORTSMITH_TEST_NO_SKIPS") and not _lacks_its_data(item):
        report.outcome = "failed"
    return report


@pytest.fixture(scope="session")
def postgres():
    with postgres_server() as service:
        yield service


@pytest.fixture(scope="session")
def embedded(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("embedded"), command=SERVE) as server:
        yield server


@pytest.fixture(scope="session")
def scaled_out(tmp_path_factory, postgres):
    with redis_server() as redis:
        urls = {"database_url": new_database(postgres), "broker_url": redis_url(redis)}
        folder = tmp_path_factory.mktemp("scaled")
        with Server(folder, command=SERVE, worker_concurrency=1, **urls) as server:
            yield server


@pytest.fixture(scope="session", params=["embedded", "scaled_out"])
def server(request):
    """Each set-up in turn."""
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def api(embedded):
    return embedded.api


@pytest.fixture(scope="session")
def clinic_data() -> pd.DataFrame:
    return studies.clinic(3000, seed=0)


@pytest.fixture(scope="session")
def briefly_fitted(api, clinic_data, ward_data):
    """For tests of what must hold of any model, however well it fits. Names are refs."""
    curved = api.get("/v1/benchmarks/pre-anm/samples?n=300&seed=0").content
    orders = {
        "brief-clinic": (clinic_data[:1000], studies.CLINIC, {}),
        "brief-combination": (studies.combination(300, 0), studies.COMBINATION, {}),
        "brief-curved": (curved, body(api.get("/v1/benchmarks/pre-anm"))["study"], PRE_ANM),
        "brief-ward": (ward_data[ward_data.patient < "P00600"], courses.WARD, {}),
    }
    for name, (rows, study, training) in orders.items():
        api.fit(rows, name, study, training=studies.BRIEF | training)
    return api


@pytest.fixture(scope="session")
def fitted(api, clinic_data):
    """Fits the models that many slow tests share, two at a time. Their names are their refs."""
    curved = api.upload(api.get("/v1/benchmarks/pre-anm/samples?n=2000&seed=0").content)
    study = body(api.get("/v1/benchmarks/pre-anm"))["study"]
    jobs = [
        api.start_fit(api.upload(clinic_data), "clinic", studies.CLINIC),
        api.start_fit(api.upload(studies.combination(3000, 0)), "combination", studies.COMBINATION),
        api.start_fit(curved, "curved", study, training=PRE_ANM),
        api.start_fit(curved, "curved-by-z1", study | {"modifiers": ["z1"]}, training=PRE_ANM),
    ]
    for job in jobs:
        api.finish(job)
    return api


@pytest.fixture(scope="session")
def ward_data() -> pd.DataFrame:
    return courses.ward(3000, seed=0)


@pytest.fixture(scope="session")
def followed(api, ward_data):
    """Fits the models with visits or events that many slow tests share. Names are refs."""
    jobs = [api.start_fit(api.upload(ward_data), "ward", courses.WARD)]
    for name, n, query in [
        ("feedback", 3000, ""),
        ("survival-1", 6000, "visits=5"),
        ("two-stage", 3000, ""),
        ("informative-censoring", 4000, ""),
    ]:
        rows = api.get(f"/v1/benchmarks/{name}/samples?n={n}&seed=0&{query}").content
        study = body(api.get(f"/v1/benchmarks/{name}?{query}"))["study"]
        jobs.append(api.start_fit(api.upload(rows), name, study))
    for job in jobs:
        api.finish(job)
    return api
