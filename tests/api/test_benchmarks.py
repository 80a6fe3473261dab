import httpx
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import kstest

from tests.support.deriving import scenario_rows as rows
from tests.support.server import body, problem

NAMES = ["hirano-imbens", "nonlinear", "pre-anm", "rct", "sun", "weak-overlap"]
WIDE = ["hirano-imbens", "sun"]
WITH_A_COURSE = [
    "cardio-trial",
    "feedback",
    "informative-censoring",
    "linked-trial",
    "longitudinal",
    "survival-1",
    "survival-2",
    "survival-3",
    "two-stage",
]


def test_they_are_listed_in_pages(api):
    first = body(api.get("/v1/benchmarks?limit=4"))
    second = body(api.get("/v1/benchmarks", params={"cursor": first["next"]}))
    names = [item["name"] for item in first["items"] + second["items"]]
    assert names == sorted([*NAMES, *WITH_A_COURSE])
    assert second["next"] is None


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) if name in WIDE else name for name in NAMES]
)
def test_the_published_truth_matches_the_simulation(api, name):
    query = "p=8" if name in WIDE else ""
    benchmark = body(api.get(f"/v1/benchmarks/{name}?{query}"))
    for truth in benchmark["truth"][::5]:
        arms = {"on": truth["treated"], "off": truth["control"]}
        data = rows(api, name, query, potential_outcomes=arms, extras=["conditional_means"])
        for gain in (data.y_on - data.y_off, data.y_on_mean - data.y_off_mean):
            assert gain.mean() == pytest.approx(truth["estimate"], abs=4.5 * gain.sem() + 1e-5)
    assert list(data.columns[:-4]) == [*benchmark["study"]["covariates"], "x", "y"]


def test_weak_overlap_has_the_papers_margin_and_assignment(api):
    assert kstest(rows(api, "weak-overlap", do={"x": 1}).y, "norm", (2, 1)).statistic < 0.006
    data = rows(api, "weak-overlap", "beta=1.5")
    slopes = sm.Logit(data.x, data.drop(columns=["x", "y"])).fit(disp=0).params
    assert list(slopes) == pytest.approx([1.5] * 5 + [1] * 5, abs=0.06)


def test_the_trial_has_the_papers_correlations(api):
    correlations = rows(api, "rct", do={"x": 0}).drop(columns="x").corr().y
    assert list(correlations) == pytest.approx([0, 0, 0, 0, 0.462, 0.462, 1], abs=0.015)


def test_hirano_imbens_has_an_exponential_dose(api):
    data = rows(api, "hirano-imbens", "p=7")
    assert kstest(data.x * (data.z0 + data.z1), "expon").statistic < 0.006


@pytest.mark.slow
def test_a_fit_recovers_the_effect_under_nonlinear_confounding(api):
    benchmark = body(api.get("/v1/benchmarks/nonlinear"))
    data = rows(api, "nonlinear", n=3000)
    (effect,) = api.effects(api.fit(data, "nonlinear", benchmark["study"]))
    linear = sm.OLS(data.y, sm.add_constant(data.drop(columns="y"))).fit().params.x
    assert effect["estimate"] == pytest.approx(1.5, abs=0.2)
    assert not np.isclose(linear, 1.5, atol=1)


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("sun?p=2", 422),
        ("rct?beta=1", 422),
        ("rct/samples?beta=1", 422),
        ("weak-overlap/samples?beta=nan", 422),
        ("hirano-imbens/samples?do.x=-1", 422),
        ("twins", 404),
    ],
)
def test_bad_parameters_are_refused(api, path, status):
    problem(api.get(f"/v1/benchmarks/{path}"), status)


def test_a_failure_in_mid_stream_is_not_mistaken_for_the_end(api):
    """About one subject in 160,000 gets a negative dose from this rule."""
    query = {"p": 7, "n": 10**7, "seed": 0, "columns": "y", "do.x.rule": "12 - z0"}
    with api.stream("GET", "/v1/benchmarks/hirano-imbens/samples", params=query) as response:
        assert response.status_code == 200
        with pytest.raises(httpx.TransportError):
            response.read()
