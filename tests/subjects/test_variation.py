"""How an effect varies between subjects, and who is treated, against simulated truths."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from scipy.special import expit

from bench import local
from cohortsmith.analysis.subjects.checking import Subjects
from cohortsmith.analysis.subjects.predictions import Predictions
from cohortsmith.analysis.subjects.reading import SubjectTable
from cohortsmith.spec.queries import PredictionsRequest
from cohortsmith.spec.study import Study
from tests.subjects.support import ARMS

pytestmark = pytest.mark.slow


def fitted(z, x, y):
    rows = pl.DataFrame(z).with_columns(x=x, y=y)
    study = Study(treatments=["x"], outcomes=["y"], covariates=rows.columns[:-2])
    return local.fit(rows, study, 0)


def effects(model, z, arm=1):
    arms = {"treated": {"x": arm}, "control": {"x": 0}}
    asked = PredictionsRequest(subjects="ds", potential_outcomes=arms)
    subjects = Subjects(model, SubjectTable.of(pl.DataFrame(z)), None, "body")
    found = pa.Table.from_batches(Predictions(model, subjects, asked, "body").batches()).to_pandas()
    return (found.y_treated_mean - found.y_control_mean).to_numpy()


def test_each_of_three_arms_gets_its_own_slopes():
    """Nearly as well as a linear regression in each arm that is told the true prognosis."""
    random = np.random.default_rng(0)
    z, x = random.normal(size=(3000, 6)), random.integers(3, size=3000)
    truth = np.stack([0 * z[:, 0], 1 + 0.5 * z[:, 0], 2 - 0.5 * z[:, 2]])
    prognosis = z[:, 1] + 0.5 * z[:, 1] ** 2 + z[:, 3]
    y = prognosis + truth[x, np.arange(3000)] + random.normal(size=3000)
    model, terms = fitted(z, x, y), sm.add_constant(z)
    lines = [sm.OLS((y - prognosis)[x == k], terms[x == k]).fit().predict(terms) for k in range(3)]
    for arm in (1, 2):
        error = (effects(model, z, arm) - truth[arm]).std()
        assert error < 1.25 * (lines[arm] - lines[0] - truth[arm]).std()


def test_a_curve_in_the_effect_is_kept():
    random = np.random.default_rng(0)
    z = random.normal(size=(3000, 4))
    x, curve = 1 * (random.random(3000) < expit(z[:, 1])), 0.5 * z[:, 0] ** 2
    y = z[:, 1] + x * (z[:, 2] + curve) + random.normal(size=3000)
    # The best line would miss by the curve's whole spread.
    assert (effects(fitted(z, x, y), z) - z[:, 2] - curve).std() < curve.std() / 2


def test_the_simulated_treated_benefit_as_the_real_ones_do():
    """Many covariates each steer treatment a little, which the assignment shrinks away."""
    random = np.random.default_rng(0)
    z = random.normal(size=(1500, 40))
    benefit = z[:, 1:].sum(1) / 39**0.5
    x = 1 * (random.random(1500) < expit(z[:, 0] + 0.4 * benefit))
    y = z[:, 0] + x * 2 * benefit + 0.5 * random.normal(size=1500)
    model, real = fitted(z, x, y), 2 * (benefit[x == 1].mean() - benefit[x == 0].mean())
    treated, untreated = (local.effects(model, among={"x": arm})[0].estimate for arm in (1, 0))
    assert treated - untreated == pytest.approx(real, rel=0.15)
    rows = local.sample(model, 0, n=100_000, potential_outcomes=ARMS).filter(x=1)
    gains = (rows["y_treated"] - rows["y_control"]).to_numpy()
    assert treated == pytest.approx(gains.mean(), abs=4 * gains.std() / len(gains) ** 0.5)
