import pytest

from cohortsmith import Client
from tests.client.support import STUDY, Proxy, awkward_trial, server_with_keys


@pytest.fixture(scope="session")
def client(embedded):
    with Client(embedded.url, key="") as client:
        yield client


@pytest.fixture(scope="session")
def version(client):
    return client.fit(awkward_trial(), "awkward", description="[red]mine\x1b[2J", **STUDY)


@pytest.fixture(scope="session")
def keyed(tmp_path_factory):
    with server_with_keys(tmp_path_factory.mktemp("keyed")) as server:
        yield server


@pytest.fixture
def proxy(embedded):
    with Proxy(embedded.url) as proxy:
        yield proxy
