"""The main job, on real data and on both set-ups."""

import io

import pandas as pd
import pytest
from causaldata import nhefs_complete

from tests.support.server import body
from tests.support.studies import NHEFS

pytestmark = pytest.mark.slow

REGRESSION_ADJUSTED_KG = 3.46


@pytest.fixture(scope="module")
def upload():
    return nhefs_complete.load_pandas().data.to_csv(index=False).encode()


def test_quitting_smoking_adds_weight(server, upload):
    api = server.api
    dataset = body(api.post("/v1/datasets", files={"file": ("nhefs.csv", upload)}), 201)
    assert (dataset["name"], dataset["rows"]) == ("nhefs.csv", 1566)
    jobs = [api.start_fit(dataset, name, NHEFS) for name in ("nhefs", "nhefs-again")]
    first, again = (body(api.get(f"/v1/models/{api.finish(job)}")) for job in jobs)

    (effect,) = body(api.get("/v1/models/nhefs/effects"))["effects"]
    assert effect["estimate"] == pytest.approx(REGRESSION_ADJUSTED_KG, abs=0.5)
    assert 2 < effect["interval"][0] < REGRESSION_ADJUSTED_KG < effect["interval"][1] < 5

    real = pd.read_csv(io.BytesIO(upload))
    real = real[[name for name in real if name in {"qsmk", "wt82_71", *NHEFS["covariates"]}]]
    cohort = pd.read_csv(io.BytesIO(api.get("/v1/models/nhefs/samples?seed=0").content))
    assert list(cohort.dtypes.items()) == list(real.dtypes.items())

    assert first["sha256"] == again["sha256"], "the same seed gives the same fit"
    assert api.rows("nhefs").equals(api.rows("nhefs-again"))
