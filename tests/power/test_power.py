"""Simulated power against textbook formulas, on versions whose margins are specified."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from statsmodels.stats.power import TTestIndPower

from tests.support.server import body, problem

BRIEF = {"max_steps": 40}


def derive(api, parent, model, **changes):
    started = api.post(f"/v1/models/{parent}/derive", json={"model": model} | changes)
    return api.finish(body(started, 202))


def simulate(api, ref, **fields):
    job = api.job(body(api.post(f"/v1/models/{ref}/power", json=fields), 202), wait=170)
    assert job["state"] == "succeeded", job
    return job["result"]


def assert_agrees(point, expected, replicates=1000):
    print(f"n={point['n']}: simulated {point['power']:.3f}, expected {expected:.3f}")
    assert abs(point["power"] - expected) < 3.5 * np.sqrt(expected * (1 - expected) / replicates)


@pytest.fixture(scope="module")
def simple(api):
    """Confounded. `y` is specified with an effect of half a deviation, and `cured` with none."""
    random = np.random.default_rng(0)
    z = random.normal(size=400)
    x = (z + random.logistic(size=400) > 0).astype(int)
    cured = (z + x + random.logistic(size=400) > 0).astype(int)
    data = pd.DataFrame({"z": z, "x": x, "y": x + z + random.normal(size=400), "cured": cured})
    study = {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z"]}
    margin = {
        "y": {"family": "normal", "mean": "0.5*x", "sd": 1},
        "cured": {"family": "bernoulli", "p": 0.4},
    }
    parent = api.fit(data, "power-fit", study, training=BRIEF)
    copula = {"correlations": {"z": 0.6}}
    return derive(api, parent, "power-simple", margin=margin, dependence=copula)


@pytest.fixture(scope="module")
def survival(api):
    random = np.random.default_rng(0)
    z, x = random.normal(size=400), np.arange(400) % 2
    event, lost = random.exponential(10 * np.exp(-z / 2)), random.exponential(25, 400).clip(max=12)
    data = pd.DataFrame({"z": z, "x": x, "t": np.minimum(event, lost), "died": 1 * (event < lost)})
    ending = {"status": "died", "value": 1, "time": "t"}
    study = {"treatments": ["x"], "covariates": ["z"], "event": ending}
    margin = {"died": {"family": "hazard", "rate": "0.1 - 0.03*x"}}
    parent = api.fit(data, "power-fit", study, training=BRIEF)
    return derive(api, parent, "power-survival", margin=margin)


@pytest.mark.parametrize("treated", [1, 3])
def test_power_is_that_of_the_t_test(api, simple, treated):
    weights = {"treated": treated, "control": 1}
    result = simulate(api, simple, n=[20, 60, 128], outcome="y", allocation=weights)
    assert [point["n"] for point in result["power"]] == [20, 60, 128]
    for point in result["power"]:
        assert_agrees(point, TTestIndPower().power(0.5, point["n"] / (1 + treated), 0.05, treated))


@pytest.mark.slow
def test_adjustment_removes_the_variance_that_the_covariate_explains(api, simple):
    (point,) = simulate(api, simple, n=80, outcome="y", analysis="adjusted")["power"]
    assert_agrees(point, TTestIndPower().power(0.5 / np.sqrt(1 - 0.6**2), 40, 0.05))


@pytest.mark.slow
def test_power_is_schoenfelds(api, survival):
    result = simulate(api, survival, n=[150, 400])
    assert result["test"] == "log_rank"
    for point in result["power"]:
        shift = abs(np.log(0.7)) * np.sqrt(point["events"] / 4)
        assert_agrees(point, norm.cdf(shift - 1.96) + norm.cdf(-shift - 1.96))


@pytest.mark.slow
def test_trials_are_censored_as_samples_are_and_end_at_the_time(api, survival):
    (point,) = simulate(api, survival, n=200, replicates=200, time=8)["power"]
    arms = pd.concat(api.rows(survival, n=20_000, do={"x": x}) for x in (0, 1))
    share = ((arms["died"] == 1) & (arms["t"] <= 8)).mean()
    assert point["events"] / 200 == pytest.approx(share, abs=0.012)
    assert point["events"] / 200 < 1 - (np.exp(-0.8) + np.exp(-0.56)) / 2 - 0.03


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ["unadjusted", "adjusted"])
def test_without_an_effect_power_is_the_level(api, simple, survival, analysis):
    same = {"treated": {"x": 0}, "control": {"x": 0}}
    for ref, fields in [
        (simple, {"outcome": "cured"}),
        (simple, {"outcome": "y"} | same),
        (survival, same),
    ]:
        result = simulate(api, ref, n=120, replicates=2000, analysis=analysis, **fields)
        assert_agrees(result["power"][0], 0.05, 2000)


@pytest.mark.slow
def test_a_repeated_outcome_loses_its_dropouts(api):
    random = np.random.default_rng(0)
    ids, week = np.divmod(np.arange(900), 3)
    data = pd.DataFrame({"id": ids, "week": week, "x": ids % 2})
    data["y"] = random.normal(size=300)[ids] + random.normal(size=900) + week * data["x"] / 3
    data = data[week < random.geometric(0.2, 300)[ids]]
    study = {"treatments": ["x"], "outcomes": ["y"], "subject": "id", "visit": "week"}
    ref = api.fit(data, "power-visits", study, training=BRIEF)
    arms = [api.rows(ref, n=20_000, do={"x": x}).query("week == 2")["y"] for x in (1, 0)]
    size = (arms[0].mean() - arms[1].mean()) / np.sqrt((arms[0].var() + arms[1].var()) / 2)
    (point,) = simulate(api, ref, n=120)["power"]
    assert point["analysed"] / 120 == pytest.approx(0.64, abs=0.08)
    assert_agrees(point, TTestIndPower().power(size, point["analysed"] / 2, 0.05))
    (null,) = simulate(api, ref, n=120, summary="mean", treated={"x": 0})["power"]
    # Those who leave after baseline have nothing to average.
    assert null["analysed"] / 120 == pytest.approx(data["week"].eq(1).sum() / 300, abs=0.03)
    assert_agrees(null, 0.05)


@pytest.mark.slow
def test_the_seed_fixes_the_result(api, simple):
    asked = {"n": [30, 50, 70], "replicates": 200, "outcome": "y", "given": "z > 0"}
    first, again, other = (simulate(api, simple, seed=seed, **asked) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("fields", "loc", "words"),
    [
        ({"outcome": None}, "outcome", "Name one of"),
        ({"outcome": "curd"}, "outcome", "Did you mean 'cured'"),
        ({"time": 3}, "time", "Leave `time` out"),
        ({"summary": "mean"}, "summary", "not a repeated outcome"),
        ({"treated": {"z": 1}}, "treated", "not a treatment"),
        ({"covariates": ["z"]}, "covariates", "'adjusted'"),
        ({"covariates": ["y"], "analysis": "adjusted"}, "covariates", "precedes treatment"),
        ({"allocation": {"treated": 1000, "control": 1}}, "n", "Raise `n`"),
        ({"n": 100_000, "replicates": 100_000}, "replicates", "the limit is"),
        ({"given": "z > 99"}, "given", "Widen it"),
    ],
)
def test_a_bad_trial_is_refused_before_it_is_queued(api, simple, fields, loc, words):
    asked = {"n": [100], "outcome": "y"} | fields
    (fault,) = problem(api.post(f"/v1/models/{simple}/power", json=asked), 422)["errors"]
    assert fault["loc"][1] == loc
    assert words in fault["msg"]
