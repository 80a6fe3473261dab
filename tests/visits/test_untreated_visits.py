"""Visits at which nobody is given the treatment."""

import numpy as np
import polars as pl
import pytest

from bench import local
from cohortsmith.spec.study import Study
from tests.visits.baselines import derive

STUDY = Study(subject="id", visit="visit", treatments=["x"], outcomes=["pain"])
GIVEN = pl.col("visit").is_between(1, 3)


def course(n, draw):
    """Each unit that is given, at visits 1 to 3, lowers pain by 0.5 for good."""
    random, total, parts = np.random.default_rng(0), 0, []
    own = random.normal(6, 1, n)
    for visit in range(6):
        x = draw(random, n) * (1 <= visit <= 3)
        total = total + x
        pain = (own - 0.5 * total + random.normal(0, 0.5, n)).round(2)
        parts.append(pl.DataFrame({"id": np.arange(n), "visit": visit, "x": x, "pain": pain}))
    return pl.concat(parts).with_columns(x=pl.when(GIVEN).then("x"))


@pytest.fixture(scope="module")
def model():
    return local.fit(course(500, lambda random, n: random.integers(0, 2, n)), STUDY, 0)


def test_the_baseline_and_the_final_outcome_are_kept(model):
    effects = local.effects(model)
    assert effects[0].estimate == 0
    assert [e.estimate for e in effects] == pytest.approx([0, -0.5, -1, -1.5, -1.5, -1.5], abs=0.2)
    assert not any(effect.extrapolated for effect in effects)
    rows = local.sample(model, 0, n=5000, potential_outcomes={"on": {"x": 1}, "off": {"x": 0}})
    gaps = rows.group_by("visit").agg(gap=(pl.col("pain_on") - pl.col("pain_off")).mean())
    assert list(gaps.sort("visit")["gap"]) == pytest.approx([e.estimate for e in effects], abs=0.02)


@pytest.mark.slow
def test_the_treatment_stays_blank_whatever_is_asked(model):
    randomised = derive(model, assignment={"randomize": {"0": 0.1, "1": 0.9}})
    for rows in (local.sample(model, 0, n=200, do={"x": 1}), local.sample(randomised, 0, n=200)):
        assert rows.select(pl.col("x").is_not_null() == GIVEN).to_series().all()
    lists = ([1, 0, 1], [0, 1, 0, 1, 0, 0], [1, 1, 0, 1, 1, 1])
    first, *others = (local.sample(model, 0, n=200, do={"x": each}) for each in lists)
    assert list(first["x"][:6]) == [None, 1, 0, 1, None, None]
    assert all(map(first.equals, others))


def test_a_rule_lags_the_baseline(model):
    rows = local.sample(model, 0, n=200, do={"x": {"rule": "lag(pain, 1) > 6"}})
    followed = rows.with_columns(wanted=pl.col("pain").shift() > 6).filter(GIVEN)
    assert (followed["x"] == followed["wanted"]).all()


@pytest.mark.slow
def test_a_dose():
    model = local.fit(course(500, lambda random, n: random.uniform(1, 3, n).round(2)), STUDY, 0)
    effects = local.effects(model, treated={"x": 2.5}, control={"x": 1.5})
    assert [e.estimate for e in effects] == pytest.approx([0, -0.5, -1, -1.5, -1.5, -1.5], abs=0.2)
    assert all(effect.interval for effect in effects)
