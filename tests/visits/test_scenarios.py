"""Each scenario's published truth, against its own simulation under intervention."""

import numpy as np
import pytest
from scipy.stats import kstest

from tests.support.deriving import scenario_rows
from tests.support.server import body


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("cardio-trial", marks=pytest.mark.slow),
        "feedback",
        "informative-censoring",
        pytest.param("longitudinal", marks=pytest.mark.slow),
        pytest.param("survival-1", marks=pytest.mark.slow),
        pytest.param("survival-2", marks=pytest.mark.slow),
        pytest.param("survival-3", marks=pytest.mark.slow),
        "two-stage",
    ],
)
def test_the_published_truth_matches_the_simulation(api, name):
    benchmark, n = body(api.get(f"/v1/benchmarks/{name}")), 40_000
    study, event = benchmark["study"], benchmark["study"].get("event", {})
    for truth in benchmark["truth"][:: -len(benchmark["truth"]) // 2]:
        arms = {"on": truth["treated"], "off": truth["control"]}
        rows = scenario_rows(api, name, n=n, censoring=False, potential_outcomes=arms)

        def outcome(arm, rows=rows, time=truth["time"], column=truth["outcome"]):
            values = rows[f"{column}_{arm}"]
            if not event:
                return values if time is None else values[rows.visit == time]
            struck = (values == 1) & (
                rows[f"{event['time']}_{arm}" if "time" in event else "visit"] <= time
            )
            return struck.groupby(rows.id if "subject" in study else rows.index).max() * 1.0

        gain = outcome("on") - outcome("off")
        assert len(gain) == n
        assert gain.mean() == pytest.approx(
            truth["estimate"], abs=4.5 * np.hypot(gain.sem(), truth["mc_error"]) + 1e-5
        )


@pytest.mark.slow
def test_the_papers_figures(api):
    assert body(api.get("/v1/benchmarks/survival-1?visits=5"))["truth"][-1][
        "estimate"
    ] == pytest.approx(0.113, abs=5e-4)
    rows = scenario_rows(api, "longitudinal", n=50_000, do={"x": 1}, at={"c": 0})
    assert kstest(rows.y[rows.visit == 4], "norm", (3.5, 1)).statistic < 0.01
    rows = scenario_rows(
        api, "cardio-trial", n=60_000, censoring=False, columns=["month", "arm", "mace"]
    )
    assert list(rows[rows.month == 0].groupby("arm").mace.mean()) == pytest.approx(
        [0.130, 0.147], abs=0.008
    )
