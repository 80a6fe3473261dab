import pytest
from causaldata import nhefs_complete

COVARIATES = [
    "sex",
    "race",
    "age",
    "education",
    "smokeintensity",
    "smokeyrs",
    "exercise",
    "active",
    "wt71",
]


@pytest.fixture(scope="session")
def nhefs_data():
    return nhefs_complete.load_pandas().data


@pytest.fixture(scope="session")
def nhefs(api, nhefs_data):
    study = {"treatments": ["qsmk"], "outcomes": ["wt82_71"], "covariates": COVARIATES}
    return api.fit(nhefs_data, "smokers", study)
