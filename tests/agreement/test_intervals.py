"""Intervals come from the subjects, and agree with the usual analysis of the same trial."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from lifelines import KaplanMeierFitter
from scipy.stats import norm

from bench import local, small_trials
from bench.public_trials import TRIALS
from bench.regressions import fitted_effect, usual_effect
from cohortsmith.spec.study import Event, Study
from tests.support import studies

slow = pytest.mark.slow


def fit(rows, study, seed=0, **training):
    return local.fit(pl.from_pandas(rows), study, seed, **training)


def half_width(entry):
    return (entry.interval[1] - entry.interval[0]) / 2


def test_a_served_interval_is_that_of_ancova(api):
    rows, study = small_trials.simulate("continuous", 150, seed=0)
    ref = api.fit(rows, "like-ancova", study.model_dump(), training=studies.BRIEF)
    (effect,), usual = api.effects(ref), usual_effect(rows, study)
    low, high = effect["interval"]
    assert effect["estimate"] == pytest.approx(usual.value, abs=usual.half_width / 4)
    assert 0.87 < (high - low) / 2 / usual.half_width < 1.15


@slow
@pytest.mark.parametrize(
    ("name", "widest"), [("birthwt", 1.15), ("strep_tb", 1.15), ("veteran", 1.15), ("BtheB", 1.25)]
)
def test_the_seed_hardly_moves_a_real_trials_answer(name, widest):
    rows, study = TRIALS[name]()
    found = [fitted_effect(fit(rows, study, seed), study) for seed in range(3)]
    usual, widths = usual_effect(rows, study), [each.half_width for each in found]
    assert max(widths) < 1.2 * min(widths)
    assert max(widths) < widest * usual.half_width
    assert np.ptp([each.value for each in found]) < usual.half_width / 4
    assert found[0].value == pytest.approx(usual.value, abs=usual.half_width / 2)


def test_an_effect_through_a_later_covariate_has_the_variance_of_the_plain_comparison():
    """With no baseline, the g-formula's total effect is the difference between the arms' means."""
    random, x = np.random.default_rng(0), np.arange(400) % 2
    z = x + 2 * random.normal(size=400)
    rows = pd.DataFrame({"x": x, "z": z, "y": z + 0.5 * random.normal(size=400)}).round(2)
    study = Study(treatments=["x"], early_treatments=["x"], covariates=["z"], outcomes=["y"])
    (effect,) = local.effects(fit(rows, study, **studies.BRIEF))
    low, high = smf.ols("y ~ x", rows).fit().conf_int().loc["x"]
    assert effect.estimate == pytest.approx((low + high) / 2, abs=(high - low) / 10)
    assert half_width(effect) == pytest.approx((high - low) / 2, rel=0.1)


@pytest.mark.slow
def test_a_count_whose_high_levels_come_late_does_not_widen_the_interval():
    rows, study = small_trials.simulate("repeated", 200, seed=0, complete=True)
    steps = np.random.default_rng(0).integers(3, size=len(rows))
    rows["count"] = rows.assign(step=steps).groupby("id").step.cumsum()
    counted = study.model_copy(update={"covariates": [*study.covariates, "count"]})
    ours = fitted_effect(fit(rows, counted, max_steps=40), counted)
    assert 0.8 < ours.half_width / usual_effect(rows, study).half_width < 1.25


def test_a_risk_has_greenwoods_variance_early_and_late():
    random = np.random.default_rng(0)
    time, lost = np.ceil(random.exponential([[100], [300]], (2, 500)))
    rows = pd.DataFrame(
        {"x": np.arange(500) % 2, "t": np.minimum(time, lost), "e": 1 * (time <= lost)}
    )
    study = Study(treatments=["x"], event=Event(status="e", value=1, time="t"))
    margins = local.margins(fit(rows, study, **studies.BRIEF), do=[{"x": 0}], times=[30, 80, 170])
    curve = KaplanMeierFitter().fit(rows.t[rows.x == 0], rows.e[rows.x == 0])
    for margin in margins:
        low, high = curve.confidence_interval_.asof(margin.time)
        assert low < 1 - margin.mean < high
        assert half_width(margin) == pytest.approx((high - low) / 2, rel=0.15)


@slow
def test_a_quantile_effect_has_a_sample_quantiles_variance():
    random, x = np.random.default_rng(0), np.arange(2000) % 2
    rows = pd.DataFrame({"x": x, "y": (x + random.normal(size=2000)).round(3)})
    model = fit(rows, Study(treatments=["x"], outcomes=["y"]))
    for effect in local.effects(model, measure="quantile_difference", quantiles=[0.1, 0.5]):
        p = effect.quantile
        error = np.sqrt(2 * p * (1 - p) / 1000) / norm.pdf(norm.ppf(p))
        assert half_width(effect) == pytest.approx(1.96 * error, rel=0.15)


@slow
def test_a_subgroups_interval_counts_only_its_own_subjects():
    rows, study = small_trials.simulate("continuous", 400, seed=0)
    (effect,) = local.effects(fit(rows, study), given="male == 1")
    low, high = smf.ols("y ~ x + severity + age", rows[rows.male == 1]).fit().conf_int().loc["x"]
    assert half_width(effect) == pytest.approx((high - low) / 2, rel=0.15)
