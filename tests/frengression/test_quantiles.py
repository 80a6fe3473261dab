"""Quantiles of fitted margins, against formulas."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit
from scipy.stats import norm

from bench import local
from cohortsmith.spec.study import Study

pytestmark = pytest.mark.slow


def test_quantile_effects_follow_a_skewed_and_confounded_outcome():
    rng, n = np.random.default_rng(0), 10_000
    z = rng.standard_normal(n)
    x = (rng.random(n) < expit(z)).astype(int)
    y = np.exp(0.4 * x + 0.4 * z + (0.3 + 0.2 * x) * rng.standard_normal(n))
    study = Study(treatments=["x"], outcomes=["y"], covariates=["z"])
    model = local.fit(pl.DataFrame({"z": z, "x": x, "y": y}), study, seed=0)

    shares = [0.1, 0.3, 0.5, 0.7, 0.9]
    scores = norm.ppf(shares)
    truth = np.exp(0.4 + np.hypot(0.4, 0.5) * scores) - np.exp(np.hypot(0.4, 0.3) * scores)
    crude = np.quantile(y[x == 1], shares) - np.quantile(y[x == 0], shares)
    effects = local.effects(model, measure="quantile_difference", quantiles=shares)
    assert [effect.estimate for effect in effects] == pytest.approx(truth, abs=0.1 * y.std())
    assert abs(crude - truth).min() > 0.1 * y.std()


def test_the_pre_additive_median_holds_beyond_the_doses_seen():
    scenario, doses = local.scenario("pre-anm"), np.array([1, 2.5, 3])
    rows, errors = local.sample(scenario, seed=0, n=2000), {}
    for form in ("pre_anm", "flexible"):
        model = local.fit(rows, scenario.study(), seed=0, margin_form=form)
        margins = local.margins(model, do=[{"x": float(x)} for x in doses], quantiles=[0.5])
        assert [margin.extrapolated for margin in margins] == [False, True, True]
        errors[form] = abs([margin.quantiles["0.5"] for margin in margins] - (doses + doses**3 / 6))
    assert (errors["pre_anm"] < errors["flexible"] / 2)[1:].all()
