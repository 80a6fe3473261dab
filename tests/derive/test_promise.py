"""Margins are true of the rows, over random families, outcomes and settings."""

import numpy as np
import pytest
from scipy import stats

from tests.support.deriving import derive

pytestmark = pytest.mark.slow

# Each family's parameters at a location `m`, and scipy's law for them.
FAMILIES = {
    "normal": ({"mean": "{m}", "sd": 2}, lambda m: stats.norm(m, 2)),
    "laplace": ({"mean": "{m}", "scale": "{m} / 2"}, lambda m: stats.laplace(m, m / 2)),
    "student_t": ({"mean": "{m}", "scale": 2, "df": 5}, lambda m: stats.t(5, m, 2)),
    "lognormal": ({"meanlog": "log({m})", "sdlog": 0.5}, lambda m: stats.lognorm(0.5, 0, m)),
    "gamma": ({"mean": "{m}", "shape": 3}, lambda m: stats.gamma(3, 0, m / 3)),
    "bernoulli": ({"p": "{m} / 10"}, lambda m: stats.bernoulli(m / 10)),
    "poisson": ({"mean": "{m}"}, stats.poisson),
    "negative_binomial": ({"mean": "{m}", "size": 2}, lambda m: stats.nbinom(2, 2 / (2 + m))),
}
# A parent, its outcomes, a location, a fixed request with the location there, and a looser request.
SETTINGS = [
    (
        "clinic",
        ["change", "cured", "severity", "visits", "cost"],
        "(1 + (arm == 'high') + age / 50)",
        ({"do": {"arm": "high"}, "at": {"age": 50}}, 3),
        {"do": {"arm": "low"}, "given": "weight > 75"},
    ),
    (
        "curved",
        ["y"],
        "(1 + x)",
        ({"do": {"x": 1.5}}, 2.5),
        {"do": {"x": {"rule": "1 + 0.5*(z0 > 0)"}}},
    ),
    (
        "two-stage",
        ["y"],
        "(1 + x0 + 2*x1)",
        ({"do": {"x0": 1, "x1": 1}}, 4),
        {"do": {"x0": 1}, "given": "c > 0"},
    ),
    (
        "feedback",
        ["y"],
        "(2 + x + lag(x, 2))",
        ({"do": {"x": [0, 1, 0, 1]}}, 4),
        {"do": {"x": {"rule": "z > 0"}}},
    ),
]
OTHER_CHANGES = [{}, {"assignment": {"strength": 2}}, {"dependence": {"strength": 0.6}}]


@pytest.mark.parametrize("seed", range(8))
def test_margins_are_true_of_the_rows(fitted, followed, seed):
    api, random = fitted, np.random.default_rng(seed)
    family, (parameters, law) = list(FAMILIES.items())[seed]
    parent, outcomes, location, (fixed, m), loose = SETTINGS[(seed + seed // 4) % 4]
    outcome, others = str(random.choice(outcomes)), OTHER_CHANGES[random.integers(3)]
    margin = {key: str(value).format(m=location) for key, value in parameters.items()}
    ref = derive(api, parent, margin={outcome: {"family": family} | margin}, **others)

    def drawn(request):
        rows = api.rows(
            ref, n=6000 if parent == "clinic" else 40_000, seed=seed, censoring=False, **request
        )
        values = rows[outcome][rows.visit == 3] if parent == "feedback" else rows[outcome]
        reported = api.margins(ref, outcomes=[outcome], quantiles=[0.8], **request)[-1]
        if reported["outcome_level"] is not None:
            values = values == reported["outcome_level"]
        assert values.mean() == pytest.approx(
            reported["mean"], abs=4.5 * np.hypot(values.sem(), reported["mc_error"])
        )
        return values.astype(float), reported

    drawn(loose)
    values, reported = drawn(fixed)
    assert reported["mean"] == pytest.approx(law(m).mean())
    points = law(m).ppf(np.linspace(0.02, 0.98, 25))
    assert max(abs((values <= p).mean() - law(m).cdf(p)) for p in points) < 2 / len(values) ** 0.5
    if family != "bernoulli":
        assert reported["quantiles"]["0.8"] == pytest.approx(law(m).ppf(0.8), rel=0.01)


def test_conditional_means_average_to_the_margin_and_explain_the_outcome(followed):
    margin = {"y": {"family": "gamma", "mean": "1 + x0 + x1", "shape": 2}}
    ref = derive(followed, "two-stage", margin=margin, dependence={"strength": 0.8})
    rows = followed.rows(
        ref, n=8000, potential_outcomes={"both": {"x0": 1, "x1": 1}}, extras=["conditional_means"]
    )
    assert rows.y_both_mean.mean() == pytest.approx(3, abs=4.5 * rows.y_both_mean.sem())
    assert np.polyfit(rows.y_both_mean, rows.y_both, 1)[0] == pytest.approx(1, abs=0.07)
