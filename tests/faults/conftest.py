import pytest

from tests.support.cluster import running_cluster


@pytest.fixture(scope="package")
def shared_cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """Whole again before each test, whatever the last one broke."""
    shared_cluster.mend()
    return shared_cluster
