import os

import pandas as pd
import pytest

from tests.support import courses, studies
from tests.support.server import SHARED_DATA, Server, body
from tests.support.services import new_database, postgres_server, redis_server, redis_url


def _lacks_its_data(item):
    return item.get_closest_marker("shared_data") and not SHARED_DATA.is_dir()


def _group(item):
    """Two processes share the tests, in groups such that no costly fixture is made twice."""
    if {"fitted", "followed", "nhefs"} & set(item.fixturenames):
        return "models"
    if "server" in item.fixturenames and item.callspec.params["server"] == "scaled_out":
        return "scaled_out"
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
    with Server(tmp_path_factory.mktemp("embedded")) as server:
        yield server


@pytest.fixture(scope="session")
def scaled_out(tmp_path_factory, postgres):
    with redis_server() as redis:
        urls = {"database_url": new_database(postgres), "broker_url": redis_url(redis)}
        with Server(tmp_path_factory.mktemp("scaled"), **urls) as server:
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
def fitted(api, clinic_data):
    """Fits the models that many tests share, two at a time. Their names are their refs."""
    curved = api.upload(api.get("/v1/benchmarks/pre-anm/samples?n=2000&seed=0").content)
    study = body(api.get("/v1/benchmarks/pre-anm"))["study"]
    pre_anm = {"margin_form": "pre_anm"}
    jobs = [
        api.start_fit(api.upload(clinic_data), "clinic", studies.CLINIC),
        api.start_fit(api.upload(studies.combination(3000, 0)), "combination", studies.COMBINATION),
        api.start_fit(curved, "curved", study, training=pre_anm),
        api.start_fit(curved, "curved-by-z1", study | {"modifiers": ["z1"]}, training=pre_anm),
    ]
    for job in jobs:
        api.finish(job)
    return api


@pytest.fixture(scope="session")
def ward_data() -> pd.DataFrame:
    return courses.ward(3000, seed=0)


@pytest.fixture(scope="session")
def followed(api, ward_data):
    """Fits the models with visits or events that many tests share. Their names are their refs."""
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
