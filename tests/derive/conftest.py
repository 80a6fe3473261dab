import pytest
from causaldata import nhefs_complete

from tests.support.studies import NHEFS


@pytest.fixture(scope="session")
def nhefs_data():
    return nhefs_complete.load_pandas().data


@pytest.fixture(scope="session")
def nhefs(api, nhefs_data):
    return api.fit(nhefs_data, "smokers", NHEFS)
