import pytest
from typer.testing import CliRunner

from cohortsmith import Client
from cohortsmith.cli import app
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


@pytest.fixture
def run(embedded, tmp_path, monkeypatch):
    """In this process, which saves a start for each. Tests of pipes use real processes."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0, input=None, url=embedded.url, key=None):
        settings = {"COHORTSMITH_URL": url, "COHORTSMITH_KEY": key}
        result = CliRunner().invoke(
            app, list(map(str, arguments)), input, settings, catch_exceptions=False
        )
        assert result.exit_code == code, result.output
        return result

    return run
